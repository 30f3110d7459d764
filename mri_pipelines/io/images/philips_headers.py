"""The two headers of a Philips REC file: PAR, versions 3 to 4.2, and XML."""

import functools
import io
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
from nibabel import parrec
from nibabel.eulerangles import euler2mat
from numpy.typing import NDArray

from mri_pipelines.errors import InputError
from mri_pipelines.io.text.reading import MAX_NESTING, read_text

#: A PAR header takes about 250 bytes a slice, and an XML header about 10 kB.
MAX_PAR_BYTES, MAX_XML_BYTES = 2**25, 2**29

_PARTS = {0: "magnitude", 1: "real", 2: "imaginary", 3: "phase"}
_SEQUENCES = {"IR": 0, "SE": 1, "FFE": 2, "DERIVED": 3, "PCA": 4, "UNSPECIFIED": 5, "SPECTRO": 6, "SI": 7}
_XML_CODES = {
    "Type": {"M": 0, "R": 1, "I": 2, "P": 3},
    "Sequence": _SEQUENCES,
    "Label Type": {"-": 1, "CONTROL": 1, "LABEL": 2},
}
_XML_KEYS = ("Echo", "Dynamic", "Phase", "BValue", "Grad Orient", "Label Type", "Type", "Sequence")
_PAR_KEYS = (
    "echo number",
    "dynamic scan number",
    "cardiac phase number",
    "diffusion b value number",
    "gradient orientation number",
    "label type",
    "image_type_mr",
    "scanning sequence",
)
_ORIENTATIONS = {"1": "transverse", "2": "sagittal", "3": "coronal"}
_ORIENTATIONS |= {name[0].upper(): name for name in _ORIENTATIONS.values()}
_NO_DIRECTION = (math.nan,) * 3
_REMEDY = "Export it again."


class Slice(NamedTuple):
    """One image of a REC file. Its value is (stored + intercept/slope)/scale."""

    number: int
    key: tuple[int, ...]  # echo, dynamic, phase, b value, gradient, label, type, sequence
    place: int  # in the file, from 0
    bits: int
    shape: tuple[int, int]
    intercept: float
    slope: float
    scale: float
    echo_time: float  # seconds, or NaN
    b: float = 0.0  # s/mm²
    direction: tuple[float, ...] = _NO_DIRECTION  # of the diffusion gradient, in the voxel axes

    @property
    def part(self) -> str:
        """What it shows: "magnitude", "real", "imaginary", "phase", or a map that the scanner "derived"."""
        return _PARTS.get(self.key[6], "derived")

    @property
    def is_gradient_echo(self) -> bool:
        """Whether its sequence is a fast field echo."""
        return self.key[7] == _SEQUENCES["FFE"]


@dataclass(frozen=True)
class Header:
    """The slices, and their geometry as in `Grid`. ``declared`` counts the slices, echoes and dynamics planned.

    ``scan_mode`` is as the header spells it, such as MS or 3D.
    """

    slices: list[Slice]
    affine: NDArray[np.float64]
    space: int = 0
    declared: dict[str, int] = field(default_factory=dict)
    scan_mode: str = ""

    def check_complete(self) -> None:
        """Refuse a scan that was stopped early, or whose header is cut off between volumes."""
        numbers = zip(*((each.number, *each.key[:2]) for each in self.slices), strict=True)
        for name, values in zip(("slices", "echoes", "dynamics"), numbers, strict=True):
            if len(set(values)) < self.declared.get(name, 0):
                raise InputError(
                    f"it lists {len(set(values))} {name}, but {self.declared[name]} are expected, so the scan is "
                    f"incomplete. {_REMEDY}"
                )


def read_par(path: Path) -> Header:
    """Read a PAR file. Only from version 4 on is the position in the scanner kept."""
    text = read_text(path, max_bytes=MAX_PAR_BYTES)
    version = re.search(r"image export tool\s+V(\d(?:\.\d)?)", text, re.IGNORECASE)
    if not version:
        raise InputError(f"it names no version of Philips's export tool, so it is not a PAR file. {_REMEDY}")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # nibabel's, of what is checked here
            header = _read_par_3(text) if version[1].startswith("3") else _read_par_4(text, version[1])
            return replace(header, scan_mode=" ".join(_stated_words(text, "Scan mode")))
    except parrec.PARRECError as error:
        raise InputError(f"it is not one stack of slices ({error!s:.200}). Export the series on its own.") from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"it is damaged or cut off ({type(error).__name__}: {error!s:.200}). {_REMEDY}") from None


def _stated_words(text: str, name: str) -> list[str]:
    """Return the value of the general information whose name starts with ``name``; nothing if it is absent."""
    found = re.search(rf"^\.[ \t]*{name}[^:\n]*:(.*)", text, re.MULTILINE | re.IGNORECASE)
    return found[1].split() if found else []


def _stated(text: str, name: str) -> list[float]:
    return [float(word) for word in _stated_words(text, name)]


def _declared(text: str) -> dict[str, int]:
    return {name: int(sum(_stated(text, f"Max. number of {name}"))) for name in ("slices", "echoes", "dynamics")}


def _image_lines(text: str) -> list[str]:
    """Return the lines that describe images. A title may stand above the first comment."""
    return [line for line in text[text.find("#") :].split("\n") if line.strip()[:1] not in ("", "#", ".")]


def _read_par_4(text: str, version: str) -> Header:
    # nibabel gets only the images' lines: it stops at general information that is new to it, or blanked for privacy.
    lines = [f"# image export tool V{version}", ". Patient name :", "#", *_image_lines(text)]
    rows = parrec.parse_PAR_header(io.StringIO("\n".join(lines)))[1]
    general = {"angulation": np.array(_stated(text, "Angulation")), "off_center": np.array(_stated(text, "Off Cent"))}
    angles = tuple(general["angulation"]) if general["angulation"].shape == (3,) else ()
    slices = [
        Slice(
            int(row["slice number"]),
            tuple(int(row[name]) if name in rows.dtype.names else 1 for name in _PAR_KEYS),
            int(row["index in REC file"]),
            int(row["image pixel size"]),
            (int(row["recon resolution"][0]), int(row["recon resolution"][1])),
            float(row["rescale intercept"]),
            float(row["rescale slope"]),
            float(row["scale slope"]),
            float(row["echo_time"]) / 1000,
            float(row["diffusion_b_factor"]),
            _in_voxel_axes(row["diffusion"], angles or row["image angulation"], str(row["slice orientation"]))
            if "diffusion" in rows.dtype.names
            else _NO_DIRECTION,
        )
        for row in rows
    ]
    declared = _declared(text)
    if any(values.shape != (3,) for values in general.values()):
        sizes = [*rows[0]["pixel spacing"], rows[0]["slice thickness"] + rows[0]["slice gap"]]
        return Header(slices, _scaling(sizes), 0, declared)
    # One image of each slice is all that the geometry needs, and nibabel then has no volumes to object to.
    firsts = rows[np.unique(rows["slice number"], return_index=True)[1]]
    affine = parrec.PARRECHeader(general | {"max_slices": len(firsts)}, firsts, permit_truncated=True).get_affine()
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        return Header(slices, np.eye(4), 0, declared)
    return Header(slices, affine, 1, declared)


def _read_par_3(text: str) -> Header:
    """Read the version that nibabel does not, which states the size of all slices once."""
    (bits,), (width, height) = _stated(text, "Image pixel size"), _stated(text, "Recon resolution")
    rows = np.array([line.split() for line in _image_lines(text)], dtype=float)
    slices = [
        Slice(number, (echo, dynamic, phase, 1, 1, 1, kind, sequence), place, int(bits), (int(width), int(height)),
              intercept=row[7], slope=row[8], scale=row[9], echo_time=row[24] / 1000)
        for row in rows.tolist()
        for number, echo, dynamic, phase, kind, sequence, place in [map(int, row[:7])]
    ]  # fmt: skip
    sizes = [*rows[0, 22:24], sum(_stated(text, "Slice thickness") + _stated(text, "Slice gap"))]
    return Header(slices, _scaling(sizes), 0, _declared(text))


def read_xml(path: Path) -> Header:
    """Read an XML header. The voxels' sizes are kept, but not their position."""
    series, *images = _read_attributes(read_text(path, max_bytes=MAX_XML_BYTES))
    codes = {name: dict(known) for name, known in _XML_CODES.items()}

    def key(image: dict[str, str], name: str) -> int:
        word = image.get(name, "1" if name not in codes else next(iter(codes[name]))).upper()
        if name not in codes or word.isdecimal():
            return int(word)
        return codes[name].setdefault(word, 100 + len(codes[name]))

    try:
        slices = [
            Slice(
                int(image["Slice"]),
                tuple(key(image, name) for name in _XML_KEYS),
                int(image["Index"]),
                int(image["Pixel Size"]),
                (int(image["Resolution X"]), int(image["Resolution Y"])),
                float(image["Rescale Intercept"]),
                float(image["Rescale Slope"]),
                float(image["Scale Slope"]),
                float(image.get("Echo Time", "nan")) / 1000,
                float(image.get("Diffusion B Factor", 0)),
                _xml_direction(image),
            )
            for image in images
        ]
        declared = {name: int(series.get(f"Max No {name.title()}", 0)) for name in ("slices", "echoes", "dynamics")}
        first = images[0] if images else {}
        across, down = map(float, first.get("Pixel Spacing", "1 1").split())
        sizes = [across, down, float(first.get("Slice Thickness", 1)) + float(first.get("Slice Gap", 0))]
    except KeyError as error:
        raise InputError(f"an image has no attribute {error}. {_REMEDY}") from None
    except ValueError as error:
        raise InputError(f"an attribute is not a number ({error!s:.200}). {_REMEDY}") from None
    return Header(slices, _scaling(sizes), 0, declared, series.get("Scan Mode", ""))


def _xml_direction(image: dict[str, str]) -> tuple[float, ...]:
    vector, angles = (
        [float(image.get(f"{name} {axis}", "nan")) for axis in ("AP", "FH", "RL")]
        for name in ("Diffusion", "Angulation")
    )
    return _in_voxel_axes(vector, angles, image.get("Slice Orientation", "")[:1].upper())


def _in_voxel_axes(vector: Iterable[float], angles: Iterable[float], orientation: str) -> tuple[float, ...]:
    """Turn a vector from the patient's axes (AP, FH, RL) into those of slices at ``angles`` (degrees) about them."""
    if orientation not in _ORIENTATIONS:
        return _NO_DIRECTION
    return tuple(np.fromiter(vector, float) @ _slice_axes(tuple(angles), _ORIENTATIONS[orientation]))


@functools.lru_cache(maxsize=8)
def _slice_axes(angles: tuple[float, ...], orientation: str) -> NDArray[np.float64]:
    """Return the voxel axes as columns, in the patient's axes. The turns are in the order of nibabel's affine."""
    ap, fh, rl = np.radians(angles)
    return np.asarray(euler2mat(z=rl) @ euler2mat(x=ap) @ euler2mat(y=fh) @ parrec.ACQ_TO_PSL[orientation][:3, :3])


def _scaling(sizes: list[float]) -> NDArray[np.float64]:
    return np.diag([*(size if 0 < size < np.inf else 1.0 for size in sizes), 1.0])


def _read_attributes(text: str) -> list[dict[str, str]]:
    """Return the ``Attribute`` elements by name: those of the series, and then those of each image."""
    groups: list[dict[str, str]] = [{}]
    open_elements: list[tuple[str, str, list[str]]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if not open_elements and tag != "PRIDE_V5":
            raise InputError(f"its root is {tag!r:.60}, not PRIDE_V5, so it is not a Philips header. {_REMEDY}")
        if len(open_elements) == MAX_NESTING:
            raise InputError(f"it is nested deeper than the limit of {MAX_NESTING} levels. Is it the right file?")
        if tag == "Image_Info":
            groups.append({})
        open_elements.append((tag, attributes.get("Name", ""), []))

    def end(tag: str) -> None:
        _, name, pieces = open_elements.pop()
        if tag == "Attribute":
            in_image = any(parent == "Image_Info" for parent, _, _ in open_elements)
            groups[-1 if in_image else 0][name] = "".join(pieces).strip()

    def refuse_doctype(*declaration: Any) -> None:
        raise InputError(f"it has a DOCTYPE, which could define entities; Philips writes none. {_REMEDY}")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: open_elements[-1][2].append(piece)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text.lstrip(), True)
    except (expat.ExpatError, UnicodeError) as error:
        raise InputError(f"it is damaged or cut off ({error}). {_REMEDY}") from None
    return groups
