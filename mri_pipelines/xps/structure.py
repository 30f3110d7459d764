"""The `Xps` class."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.errors import InputError
from mri_pipelines.xps import combining, encodings
from mri_pipelines.xps.checks import check_fields, warn_of_units
from mri_pipelines.xps.derived import Quantities
from mri_pipelines.xps.fields import Fields, kind_of, shape_fields
from mri_pipelines.xps.indices import Indices, is_computable
from mri_pipelines.xps.options import B0_THRESHOLD, GradientOptions, IndexOptions


class Xps:
    """How each of ``n`` volumes was acquired. Every value is in SI units: 1000 s/mm² is 1e9 s/m².

    Fields are read-only float64 attributes of shape (n,) or (n, columns). What follows from the given fields is
    there too: ``b``, ``b_delta``, ``u`` and the rest from ``bt``; ``mde_td1`` from the pulse timings; indices such
    as ``b_ind``; and ``bvals`` (s/mm²) and ``bvecs``. ``"te" in xps`` asks whether a field is known. A single value
    stands for every volume, and fields of other names are carried along. An xps never changes.

    >>> Xps(b=[0, 1e9, 1e9], te=0.08).b_ind
    array([1., 2., 2.])
    """

    n: int
    _quantities: Quantities

    def __init__(self, n: int | None = None, **fields: Any) -> None:
        n, shaped = shape_fields(n, fields)
        check_fields(shaped)
        if "u" in shaped:
            shaped["u"] = Quantities(shaped).completed_axes()
        self.__setstate__((n, shaped))
        warn_of_units(shaped, self.get("b"))

    @classmethod
    def from_gradients(
        cls,
        bvals: ArrayLike,
        bvecs: ArrayLike,
        b_delta: ArrayLike = 1.0,
        *,
        b0_threshold: float = B0_THRESHOLD,
        scale_b: bool | None = None,
        **fields: Any,
    ) -> Self:
        """Build from (n,) b-values in s/mm² and (n, 3) directions, whose frame is kept. Other fields are in SI.

        ``b_delta`` is 1 for linear, 0 for spherical and -0.5 for planar encoding, where the direction is the normal.
        A zero or NaN direction is accepted for b up to ``b0_threshold`` (s/mm²). Where a direction's length is over
        1% from 1, b is multiplied by its square, with a warning, unless ``scale_b`` is false.
        """
        options = GradientOptions(b0_threshold=b0_threshold, scale_b=scale_b)
        return cls(**encodings.gradient_fields(bvals, bvecs, b_delta, options) | fields)

    @classmethod
    def from_btensors(cls, bt: ArrayLike, **fields: Any) -> Self:
        """Build from b-tensors in s/m²: (n, 3, 3), or (n, 6) as xx, yy, zz, √2·xy, √2·xz, √2·yz."""
        return cls(bt=encodings.tensor_rows(bt), **fields)

    @classmethod
    def from_pulses(
        cls, g: ArrayLike, delta: ArrayLike, capital_delta: ArrayLike, ramp_time: ArrayLike = 0.0, **fields: Any
    ) -> Self:
        """Build from a pair of pulses: (n, 3) amplitudes in T/m, and δ, Δ and the ramp time in seconds.

        δ runs from the start of the ramp up to the start of the ramp down. Further blocks are given as fields:
        ``mde_g2``, ``mde_delta2``, ``mde_capital_delta2``, ``mde_tm12`` and so on.
        """
        return cls(mde_g1=g, mde_delta1=delta, mde_capital_delta1=capital_delta, mde_ramp_time=ramp_time, **fields)

    @classmethod
    def from_waveforms(cls, gradients: Any, signs: Any, dt: ArrayLike, **fields: Any) -> Self:
        """Build from one (steps, 3) physical gradient waveform in T/m for each volume, or from a single one.

        ``signs`` is (steps,): 1 at first, and flipped by each refocusing pulse. ``dt`` is the step in seconds.
        Each of the two is given once, or for each volume.
        """
        return cls(**encodings.waveform_fields(gradients, signs, dt) | fields)

    @classmethod
    def merge(cls, parts: Iterable["Xps"]) -> Self:
        """Join acquisitions end to end. If none has ``s_ind``, each becomes a series of its own."""
        parts = list(parts)
        if not parts:
            raise InputError("There is nothing to merge. Give at least one xps.")
        counts = [part.n for part in parts]
        return cls._of_checked(sum(counts), combining.merge_fields([dict(part.fields) for part in parts], counts))

    def subsample(self, selection: ArrayLike | slice) -> Self:
        """Keep the volumes that a mask of length n, a slice or a list of volumes (counted from 0) selects."""
        volumes = combining.chosen_volumes(selection, self.n)
        return self._of_checked(len(volumes), combining.subsample_fields(dict(self.fields), self.n, volumes))

    def with_fields(self, **fields: Any) -> Self:
        """Return a copy with fields added or replaced, such as ``te=0.08``. None removes a field."""
        _, added = shape_fields(self.n, fields)
        kept = {name: value for name, value in self.fields.items() if name not in fields}
        return type(self)(self.n, **kept | added)

    def with_indices(self, options: IndexOptions) -> Self:
        """Return a copy that holds each index that can be computed, at the tolerances of ``options``."""
        blocks = self._quantities.blocks
        names = ["b_ind", "bd_ind", "be_ind", "br_ind", "a_ind", *(f"mde_b{block}_ind" for block in blocks)]
        names += [f"{name}_ind" for name in self.fields if is_computable(f"{name}_ind")]
        computed = {name: Indices(self._quantities, options).get(name) for name in names}
        return self._of_checked(self.n, {**self.fields, **{k: v for k, v in computed.items() if v is not None}})

    @property
    def fields(self) -> Mapping[str, Any]:
        """The fields that are held, without ``n`` and without what is derived on demand."""
        return MappingProxyType(self._quantities.given)

    def get(self, name: str, default: Any = None) -> Any:
        """Return a held or derived field, or ``default``."""
        if name == "n":
            return self.n
        value = (Indices(self._quantities, IndexOptions()) if is_computable(name) else self._quantities).get(name)
        return default if value is None else _read_only(value)

    def require(self, *names: str, model: str = "This model") -> None:
        """Raise `InputError` unless every named field is held or can be derived, saying that ``model`` needs it."""
        missing = [name for name in names if name not in self]
        if missing:
            units = [f"{name} ({kind.unit})" if (kind := kind_of(name)) and kind.unit else name for name in missing]
            raise InputError(
                f"{model} needs {', '.join(units)}, but the xps has only {', '.join(['n', *self.fields])}. "
                f"Add what is missing: xps.with_fields({missing[0]}=...), or mri-pipelines xps make --field."
            )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if (value := self.get(name)) is None:
            raise AttributeError(f"This xps has no {name}, only {', '.join(['n', *self.fields])}.")
        return value

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An xps never changes. Use xps.with_fields({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"An xps never changes. Use xps.with_fields({name}=None).")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Xps):
            return NotImplemented
        return self.n == other.n and combining.same_value(dict(self.fields), dict(other.fields))

    def __hash__(self) -> int:
        return hash((self.n, frozenset(self.fields)))

    def __repr__(self) -> str:
        return f"<Xps of {self.n} volumes: {', '.join(self.fields) or 'no fields'}>"

    def __getstate__(self) -> tuple[int, Fields]:
        return self.n, dict(self.fields)

    def __setstate__(self, state: tuple[int, Fields]) -> None:
        n, fields = state
        self.__dict__.update(n=n, _quantities=Quantities({name: _read_only(fields[name]) for name in fields}))

    @classmethod
    def _of_checked(cls, n: int, fields: Fields) -> Self:
        """Wrap rows that come from checked acquisitions, so that their warnings are not given again."""
        xps = object.__new__(cls)
        xps.__setstate__((n, fields))
        return xps


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return value
