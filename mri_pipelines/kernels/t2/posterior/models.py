"""The set of models, with their prior."""

from typing import NamedTuple

from mri_pipelines.kernels.runtime.jit import Floats

#: A model's nodes: myelin water, tissue water and the third pool.
Nodes = tuple[int, int, int]


class Models(NamedTuple):
    """The prior over models, and how they are sampled. Arrays are (myelin, tissue, third) nodes unless stated.

    `sampling` defines a model's favour and its fixed number u, and `evidence` its constant C.
    """

    masses: Floats  #: prior probability × C / favour
    handicaps: Floats  #: (u / favour)^(2/ν), which turns a misfit into a rank
    preferences: Floats  #: (1 / favour)^(2/ν)
    bars: Floats  #: (models,) infinite for those that the prior rules out, and 0 for the rest
    is_tissue: Floats  #: (third,) 1 for a second pool of tissue water, and 0 for fluid or none
    myelin_ratio: float  #: the most myelin water for each part of tissue water
    freedom: float  #: ν: the echoes, less one if the flip angle is unknown
    samples: int  #: about how many models are worked out


class Curves(NamedTuple):
    """The nodes' decays at one flip angle: M of each myelin node, then L, then T, and last T′."""

    decays: Floats  #: (curves, echoes); those of an absent pool are zero
    gram: Floats  #: (curves, curves) their scalar products
