"""The posterior of the myelin water fraction, for a decay that is the sum of up to three pools.

A *model* takes one node of T2 each for tissue water, myelin water and a third pool, which is either fluid or a second
pool of tissue water. Node 0 of the last two stands for the pool's absence. With the nodes' decays T, M and L,

    y = t·T + m·M + l·L + s·T′ + a·D + noise.

T′ is the derivative of T by log T2, so s moves the tissue water between its nodes. D is the unit direction in which a
change of the flip angle moves the decay. The priors are:

- t, m and l are not negative, and m is at most a set ratio of the tissue water. Their sum is uniform in its logarithm,
  and their shares are uniform.
- s is normal about 0, with the variance σ²/κ, where κ is the voxel's *stiffness*.
- a is uniform. The noise is normal, and its level σ is uniform in its logarithm.

Within a model the decay is linear in all five, so they and σ are integrated in closed form, and only a sum over
models is left. A voxel goes through these modules in turn, each of which derives its own step:

`elimination`  takes a, s and t out of the least-squares problem, once for all models that share a tissue node;
`scoring`      finds the least misfit of every model;
`sampling`     picks by that misfit a few hundred models to stand for all;
`evidence`     gives each of those its weight, and the distribution of its myelin fraction;
`summary`      mixes them.
"""
