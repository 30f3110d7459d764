"""The `Xps` class."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mri_pipelines.errors import InputError
from mri_pipelines.xps import combining, encodings
from mri_pipelines.xps.derived import Quantities
from mri_pipelines.xps.fields import Fields, kind_of, shape_fields
from mri_pipelines.xps.indices import Indices, is_computable
from mri_pipelines.xps.options import B0_THRESHOLD, GradientOptions, IndexOptions
from mri_pipelines.xps.validation import check_fields, warn_of_units


class Xps:
    """How each of ``n`` volumes was acquired. Every value is in SI units: 1000 s/mm² is 1e9 s/m².

    Fields are read-only float64 attributes of shape (n,) or (n, columns). What follows from the given fields is
    there too: ``b``, ``b_delta``, ``u`` and the rest from ``bt``; ``mde_td1`` from the pulse timings; indices such
    as ``b_ind``; and ``bvals`` (s/mm²) and ``bvecs``. ``"te" in xps`` asks whether a field is known. An xps never
    changes.

    Parameters
    ----------
    n
        The number of volumes; by default that of the fields' rows.
    **fields
        md-dmri's fields, such as ``b`` (s/m²) and ``te`` (s), each with a row for each volume or one value for all.
        Fields of other names are carried along.

    Raises
    ------
    InputError
        If a field has a shape or a value that no acquisition can have.

    References
    ----------
    Nilsson M, Szczepankiewicz F, Lampinen B, et al. An open-source framework for analysis of multidimensional
    diffusion MRI data implemented in MATLAB. Proc Intl Soc Mag Reson Med 26 (2018) 5355.

    Examples
    --------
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
        """Build from a gradient table, as B = b·((1 − b_delta)/3·I + b_delta·u·uᵀ) for each unit direction u.

        Parameters
        ----------
        bvals
            (n,) b-values in s/mm².
        bvecs
            (n, 3) or (3, n) gradient vectors, whose axes are kept. For planar encoding they are the normals.
        b_delta
            The b-tensors' shape, once or for each volume: 1 is linear, 0 spherical and -0.5 planar.
        b0_threshold
            The b-value in s/mm² up to which a volume needs no direction, so that its vector may be zero or NaN.
        scale_b
            Whether b is nominal, and to be multiplied by the squared length of a vector that is over 1% from 1. By
            default it is where one b-value comes with several lengths. With True it also is where each has one length,
            and a zero vector can mean b = 0. It never is if b already follows the squared lengths, or all are one.
        **fields
            Further fields in SI units, such as ``te=0.08``.

        Returns
        -------
        Xps
            The acquisition, with ``b``, ``bt``, ``b_delta`` and ``u``.

        References
        ----------
        Eriksson S, Lasič S, Nilsson M, Westin CF, Topgaard D. J Chem Phys 142 (2015) 104201.

        Examples
        --------
        >>> Xps.from_gradients([1000], [[0, 0, 1]], b_delta=-0.5).bt[0, :3] / 1e6
        array([500., 500.,   0.])
        """
        options = GradientOptions(b0_threshold=b0_threshold, scale_b=scale_b)
        return cls(**encodings.gradient_fields(bvals, bvecs, b_delta, options) | fields)

    @classmethod
    def from_btensors(cls, bt: ArrayLike, **fields: Any) -> Self:
        """Build from b-tensors.

        Parameters
        ----------
        bt
            (n, 3, 3) matrices in s/m², or (n, 6) rows of xx, yy, zz, √2·xy, √2·xz and √2·yz.
        **fields
            Further fields in SI units, such as ``te=0.08``.

        Returns
        -------
        Xps
            The acquisition, which derives size, shape and orientation from ``bt``.

        References
        ----------
        Westin CF, Knutsson H, Pasternak O, et al. NeuroImage 135 (2016) 345-362.
        """
        return cls(bt=encodings.tensor_rows(bt), **fields)

    @classmethod
    def from_pulses(
        cls, g: ArrayLike, delta: ArrayLike, capital_delta: ArrayLike, ramp_time: ArrayLike = 0.0, **fields: Any
    ) -> Self:
        """Build from a pair of trapezoidal gradient pulses, as b = (γδg)²·(Δ − δ/3 − ε²/6δ + ε³/30δ²).

        Parameters
        ----------
        g
            (n, 3) gradient amplitudes in T/m.
        delta
            The duration δ in seconds, from the start of the ramp up to the start of the ramp down.
        capital_delta
            The separation Δ of the pulses' leading edges, in seconds.
        ramp_time
            The duration ε of a ramp, in seconds. Each of the three times is given once, or for each volume.
        **fields
            Further fields in SI units. Those of further pairs are ``mde_g2``, ``mde_delta2``, ``mde_capital_delta2``,
            ``mde_tm12`` and so on.

        Returns
        -------
        Xps
            The acquisition, which derives ``b``, ``bt``, ``mde_q1`` (rad/m) and ``mde_td1`` (s).

        References
        ----------
        Stejskal EO, Tanner JE. J Chem Phys 42 (1965) 288-292.
        """
        return cls(mde_g1=g, mde_delta1=delta, mde_capital_delta1=capital_delta, mde_ramp_time=ramp_time, **fields)

    @classmethod
    def from_waveforms(cls, gradients: Any, signs: Any, dt: ArrayLike, **fields: Any) -> Self:
        """Build from gradient waveforms, as B = ∫q·qᵀ dt, where q is γ times the integral of the effective gradient.

        Parameters
        ----------
        gradients
            A (steps, 3) physical waveform in T/m for each volume, or a single one. It is constant within a step.
        signs
            (steps,) values that are 1 at first and flip at each refocusing pulse; once, or for each volume.
        dt
            The step in seconds; once, or for each volume.
        **fields
            Further fields in SI units, such as ``te=0.08``.

        Returns
        -------
        Xps
            The acquisition, with ``bt`` and the flow encoding ``alpha`` (s/m).

        Raises
        ------
        InputError
            If a waveform forms no echo.
        """
        return cls(**encodings.waveform_fields(gradients, signs, dt) | fields)

    @classmethod
    def merge(cls, parts: Iterable["Xps"]) -> Self:
        """Join acquisitions end to end.

        Parameters
        ----------
        parts
            Acquisitions with the same fields. If none has ``s_ind``, each becomes a series of its own; otherwise all
            must have it, and share no number.

        Returns
        -------
        Xps
            All their volumes, in order. Indices are computed again, or else kept apart.
        """
        parts = list(parts)
        if not parts:
            raise InputError("There is nothing to merge. Give at least one xps.")
        counts = [part.n for part in parts]
        return cls._of_checked(sum(counts), combining.merge_fields([dict(part.fields) for part in parts], counts))

    def subsample(self, selection: ArrayLike | slice) -> Self:
        """Keep some of the volumes.

        Parameters
        ----------
        selection
            A mask of length n, a slice, or a list of indices from 0, which may repeat.

        Returns
        -------
        Xps
            Those volumes in that order, with their series numbered again from 1.
        """
        volumes = combining.chosen_volumes(selection, self.n)
        return self._of_checked(len(volumes), combining.subsample_fields(dict(self.fields), self.n, volumes))

    def with_fields(self, **fields: Any) -> Self:
        """Add, replace or remove fields.

        Parameters
        ----------
        **fields
            New values in SI units, such as ``te=0.08``. None removes a field.

        Returns
        -------
        Xps
            A changed copy, checked like a new one.
        """
        _, added = shape_fields(self.n, fields)
        kept = {name: value for name, value in self.fields.items() if name not in fields}
        return type(self)(self.n, **kept | added)

    def with_indices(self, options: IndexOptions) -> Self:
        """Compute the indices, such as ``b_ind`` and ``a_ind``, at chosen tolerances.

        Parameters
        ----------
        options
            How far apart like volumes may be.

        Returns
        -------
        Xps
            A copy that holds each index for which there are fields. One that was already held is kept.
        """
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
        """Look a field up.

        Parameters
        ----------
        name
            A held or derived field, such as ``"te"`` or ``"b_delta"``.
        default
            What to return if it is neither.

        Returns
        -------
        numpy.ndarray or object
            The field, read-only and in SI units, or ``default``.
        """
        if name == "n":
            return self.n
        value = (Indices(self._quantities, IndexOptions()) if is_computable(name) else self._quantities).get(name)
        return default if value is None else _read_only(value)

    def require(self, *names: str, model: str = "This model") -> None:
        """Insist on some fields.

        Parameters
        ----------
        *names
            The fields that must be held or derivable.
        model
            What needs them, as the subject of the error's sentence.

        Raises
        ------
        InputError
            If any is missing. It names them, with their units.
        """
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
