"""The cost of T2 distributions, flip angle included: a real slice, other protocols, and a plain SciPy loop."""

import functools
import itertools
from typing import Any

import nibabel as nb
from numpy.typing import NDArray
from scipy.optimize import nnls

from benchmarks.yard import Cost, print_costs, reference_folder, yards
from mri_pipelines import t2

#: Estimated from DECAES 0.7's published times for whole brains; it was not run.
_DECAES = 1.6


def decays() -> tuple[NDArray[Any], str]:
    """Return (voxels, 56) echoes 7 ms apart, and what they are."""
    if folder := reference_folder():
        image = nb.load(folder / "t2/data/images/image-194x110x1x56.nii.gz").get_fdata()
        mask = nb.load(folder / "t2/data/masks/image-194x110x1x56_mask.nii.gz").get_fdata()
        return image[:, :, 0][mask > 0], "real slice"
    return _simulated(56, 7e-3), "phantom"


def _simulated(n_echoes: int, te: float) -> NDArray[Any]:
    head = t2.phantom((110, 130, 1), te=te, n_echoes=n_echoes)
    return head.signal[head.mask]


def scipy_loop(signal: NDArray[Any], options: t2.T2MapOptions) -> None:
    """Fit by the L-curve as a short script would: a coarse and then a fine scan of tabulated angles."""
    bases = [t2.epg_basis(signal.shape[1], angle, options) for angle in options.search_angles]
    for decay in signal / signal.max(axis=1, keepdims=True):
        coarse = min(range(3, 64, 8), key=lambda index: nnls(bases[index], decay)[1])
        fine = min(range(coarse - 3, coarse + 5), key=lambda index: nnls(bases[index], decay)[1])
        t2.nnls_lcurve(bases[fine], decay)


def costs() -> list[Cost]:
    """Measure each case on one thread."""
    (signal, source), rows = decays(), []

    def cost(signal: NDArray[Any], **options: Any) -> float:
        fit = functools.partial(t2.t2map, signal, t2.T2MapOptions(**{"te": 7e-3, "t2_range": (7e-3, 2.0)} | options))
        return yards(fit, per=len(signal), rounds=4)

    for rule in ("lcurve", "chi2", "gcv", "none"):
        peer, note = (_DECAES, "DECAES, estimated") if rule == "lcurve" else (None, "")
        rows.append(Cost(f"T2 {rule}, {source}", cost(signal, reg=rule), peer=peer, note=note))
    options, few = t2.T2MapOptions(te=7e-3, t2_range=(7e-3, 2.0)), signal[::100]
    loop = yards(functools.partial(scipy_loop, few, options), per=len(few), rounds=1)
    rows.append(Cost("T2 lcurve beside a SciPy loop", rows[0].yards, peer=loop, note="measured in this run"))
    protocols = (t2.T2MapOptions(te=7e-3, t2_range=(7e-3, 2.0 + step / 100)) for step in itertools.count(1))
    first = yards(lambda: t2.t2map(signal, next(protocols)), per=len(signal), rounds=4)
    rows.append(Cost("T2 lcurve, with a new protocol's tables", first, note=f"shared by {len(signal):,} voxels"))
    rows += [Cost(f"T2 lcurve, {n_t2} bins", cost(signal, n_t2=n_t2)) for n_t2 in (60, 120)]
    for n_echoes, te in ((32, 0.01), (48, 0.008)):
        rows.append(Cost(f"T2 lcurve, phantom of {n_echoes} echoes", cost(_simulated(n_echoes, te), te=te)))
    signal, sincs = _simulated(32, 0.01), {"time_bandwidth": 4.0, "refocusing_width": 1.2}
    for rule in ("lcurve", "chi2"):
        ideal, shaped = (cost(signal, te=0.01, reg=rule, **pulses) for pulses in ({}, sincs))
        note = f"{shaped / ideal:.1f} times the cost of ideal pulses"
        rows.append(Cost(f"T2 {rule} under a slice profile, 32 echoes", shaped, note=note))
    single = functools.partial(t2.single_t2, signal, t2.SingleT2Options(te=0.01, **sincs))
    rows.append(Cost("single T2 under a slice profile, with its table", yards(single, per=len(signal), rounds=4)))
    return rows


if __name__ == "__main__":
    print_costs(costs())
