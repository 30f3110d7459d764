"""A sample of a scan's tissue, with the quick linear fits by which its volumes are compared with each other."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mri_pipelines.diffusion.arrays import as_design
from mri_pipelines.diffusion.checks.marks import mark_voxels
from mri_pipelines.diffusion.options import ShellOptions
from mri_pipelines.diffusion.scheme import Scheme
from mri_pipelines.diffusion.shells import Shell, group_shapes, group_shells
from mri_pipelines.voxels import Status, brighter_values

_MOST_READ, _MOST_KEPT = 20_000, 3000
_LEAST_BRIGHTNESS = 0.35  # of the typical b = 0 signal
_FAINTEST = 1e-3  # attenuation, for logarithms
_LEAST_WEIGHT = 1e-4


def evenly(count: int, most: int = _MOST_READ) -> NDArray[np.intp]:
    """Return up to ``most`` positions, evenly spread over ``range(count)``."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def is_bright(b0_signal: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the voxels that are not air, by their finite b = 0 signal. Those at 0 or less are not counted."""
    positive = b0_signal[b0_signal > 0]
    return np.asarray(b0_signal > (_LEAST_BRIGHTNESS * np.median(brighter_values(positive)) if positive.size else 0))


class TissueSample:
    """The bright, usable voxels among some (voxels, volumes) of a scan."""

    def __init__(self, signal: NDArray[Any], scheme: Scheme) -> None:
        self.scheme, signal = scheme, np.array(signal, np.float64, order="C")
        ratios, status = scheme.divided(signal)
        if scheme.b0_volumes:
            b0_signal = np.where(status == Status.FITTED, np.median(signal[:, scheme.b0_volumes[0]], axis=1), 0)
            kept = is_bright(b0_signal)
        else:
            b0_signal, kept = np.ones(len(signal)), mark_voxels(scheme, signal, ratios, status)["is_tissue"]
        voxels = np.flatnonzero(kept)[evenly(int(kept.sum()), _MOST_KEPT)]
        #: (voxels, volumes), the attenuation (voxels, G), and the b = 0 signal (voxels,) of the first series.
        self.signal, self.attenuation, self.b0_signal = signal[voxels], ratios[voxels], b0_signal[voxels]

    def __len__(self) -> int:
        return len(self.signal)

    @cached_property
    def means(self) -> NDArray[np.float64]:
        """(G,) each weighted volume's mean attenuation, in which bright voxels count for more."""
        return np.asarray(np.average(self.attenuation, axis=0, weights=self.b0_signal).clip(_FAINTEST, None))

    @cached_property
    def shells(self) -> list[list[Shell]]:
        """The shells of each shape of encoding."""
        b, gap = self.scheme.b, ShellOptions.shell_gap
        return [
            [Shell(shell.b, members[shell.members]) for shell in group_shells(b[members], gap)]
            for members in group_shapes(self.scheme).values()
        ]

    @cached_property
    def b0_noise(self) -> float:
        """The noise's standard deviation in the first series' signal, from its b = 0 volumes; infinite without two."""
        if not self.scheme.b0_volumes or len(repeats := self.scheme.b0_volumes[0]) < 2:
            return np.inf
        steps = np.diff(self.signal[:, repeats], axis=1)
        return float(np.median(np.abs(steps - np.median(steps, axis=0))) / (0.6745 * np.sqrt(2)))

    def fit_tensors(self, chosen: NDArray[np.bool_]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the tensors (voxels, 6) and the residuals in attenuation of a weighted fit to the logarithms."""
        scale = self.scheme.b[chosen].mean()
        design = np.ones((np.count_nonzero(chosen) + 1, 7))
        design[:-1, :6], design[-1, :6] = -as_design(self.scheme.added_btensors[chosen]) / scale, 0
        measured = np.column_stack([self.attenuation[:, chosen], np.ones(len(self))])
        logs, predicted = np.log(measured.clip(_FAINTEST, None)), measured
        products = (design[:, :, None] * design[:, None]).reshape(-1, 49)
        for _ in range(3):
            weights = (predicted**2).clip(_LEAST_WEIGHT, 1)
            unknowns = np.linalg.solve((weights @ products).reshape(-1, 7, 7), ((weights * logs) @ design)[..., None])
            predicted = np.exp((unknowns[..., 0] @ design.T).clip(None, 2))
        return unknowns[:, :6, 0] / scale, measured - predicted
