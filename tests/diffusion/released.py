"""A small scan without random numbers, and those of its results that are stored as release 0.1 gave them."""

from dataclasses import replace

import numpy as np

from mri_pipelines import diffusion
from mri_pipelines.diffusion.sh import hemisphere
from mri_pipelines.xps import Xps

BVALS = np.r_[0, np.tile([700, 1500, 2800], 24)]
BVECS = np.vstack([np.zeros(3), hemisphere(72)])
XPS = Xps.from_gradients(BVALS, BVECS)


def _fibre(axis, parallel, perpendicular):
    cosines = BVECS @ axis / np.linalg.norm(axis)
    return np.exp(-BVALS * (perpendicular + (parallel - perpendicular) * cosines**2))


# A bundle, a crossing, a bundle with fluid, a stick that meets the lower limits, and a voxel faster than free water.
_CLEAN = [
    _fibre([1, 2, 3], 1.7e-3, 3e-4),
    0.6 * _fibre([1, 0, 0.2], 1.9e-3, 2e-4) + 0.4 * _fibre([0.3, 1, 0], 1.6e-3, 4e-4),
    0.7 * _fibre([2, -1, 1], 1.5e-3, 3e-4) + 0.3 * np.exp(-BVALS * 3e-3),
    _fibre([1, 1, -1], 2.2e-3, 0),
    _fibre([0, 1, 1], 3.5e-3, 1.1e-3),
]
DWI = np.abs(1000 * np.array(_CLEAN) + 15 * np.sin(np.arange(5 * 73.0) ** 2).reshape(5, 73))


def _indices(indices):
    return np.stack([indices.rtop, indices.rtap, indices.rtpp, indices.msd, indices.qmsd], axis=-1)


def results(hydi_by_dmrilabs_rules):
    """Return the fits by name, with every option at its default unless the name says otherwise."""
    found = {"weighted tensor": diffusion.dti(DWI, XPS, diffusion.DtiOptions(tensor_fit="weighted")).tensor}
    for name, changes in {"hydi": {}, "hydi gcv": {"gcv": True}, "hydi clipped": {"constrained": False}}.items():
        fit = hydi_by_dmrilabs_rules(DWI, XPS, diffusion.HydiOptions(**changes))
        found |= {name: _indices(diffusion.eap_indices(fit)), f"{name} weight": fit.laplacian_weight}
        if not changes:
            found |= {"tensor": fit.tensor, "bandwidths": fit.bandwidths, "hydi odf": diffusion.eap_odf(fit)[:, 1:7]}
            found |= {"hydi Pf:4": diffusion.eap_moment(fit, "Pf", 4), "hydi Ep:1": diffusion.eap_moment(fit, "Ep", 1)}
    for name, changes in {
        "misfit": {},
        "misfit water": {"free_water": True},
        "misfit fixed": {"fix_parallel": True},
    }.items():
        micro = diffusion.misfit(DWI, XPS, diffusion.MisfitOptions(**changes))
        odf = diffusion.misfit_odf(DWI, XPS, micro).odf
        found |= {name: _indices(diffusion.micro_indices(micro, odf)), f"{name} odf": odf[:, 1:7]}
        found[f"{name} response"] = np.column_stack([1e3 * micro.parallel, 1e3 * micro.perpendicular, micro.fraction])
    found["means"] = micro.means
    spiky = diffusion.Microstructure(
        parallel=np.full(400, 2e-3), perpendicular=2e-6 + 1e-3 * np.linspace(0, 1, 400) ** 1.5
    )
    cleaning = [replace(diffusion.MicroMomentOptions(), clean=strength) for strength in (5, 35, 50, 100)]
    found["clean"] = np.array([diffusion.micro_moment(spiky, None, "qmsd", options=each).max() for each in cleaning])
    return found
