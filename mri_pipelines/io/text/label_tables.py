"""The names of a segmentation's labels: BIDS's tables, and the colour tables of FreeSurfer and of viewers."""

import re
from pathlib import Path

from mri_pipelines.errors import InputError, warn
from mri_pipelines.io.text.reading import is_in_code_page, read_lines, read_tsv

COLOUR_TABLE_EXTENSIONS = (".ctab", ".lut", ".txt")
#: The colours and switches beside a name, as a count of numbers. Fewer may belong to the name, as in "Area 4".
_LEAST_COLOURS = 3
_COLOUR = re.compile(r"[0-9.]+")


def read_label_names(path: Path) -> dict[int, str]:
    """Return the names in a ``.tsv`` with ``index`` and ``name``, or in a colour table."""
    if path.suffix.lower() == ".tsv":
        rows = read_tsv(path, ("index", "name"))
    else:
        lines = {number: line.partition("#")[0].split() for number, line in read_lines(path).items()}
        rows = {number: [words[0], _name_among_colours(words[1:])] for number, words in lines.items() if words}
    names: dict[int, str] = {}
    for line, (index, name) in rows.items():
        if not re.fullmatch(r"[+-]?[0-9]{1,18}(\.0*)?", index):
            raise InputError(f"{path}: line {line} has the index {index[:40]!r}, which is no whole number. Correct it.")
        number = int(index.partition(".")[0])
        name = str(number) if name in ("", "n/a") else name
        if names.setdefault(number, name) != name:
            raise InputError(
                f"{path}: line {line} repeats the index {number}, which is both {names[number][:60]!r} and "
                f"{name[:60]!r}. Keep one."
            )
    if (doubtful := next((name for name in names.values() if not name.isascii()), None)) and is_in_code_page(path):
        warn(
            f"{path} is not in UTF-8, so it was read as Western European text, in which one name is {doubtful[:60]!r}. "
            "If that is garbled, save the file as UTF-8."
        )
    return names


def _name_among_colours(words: list[str]) -> str:
    """Return the name in what follows an index: before the colours in FreeSurfer, after them in FSL and ITK-SNAP."""
    named = [place for place, word in enumerate(words) if not _COLOUR.fullmatch(word)]
    if not named:
        return words[0] if words else ""
    if named[0] >= _LEAST_COLOURS:
        return " ".join(words[named[0] :]).strip('"')
    has_colours = len(words) - 1 - named[-1] >= _LEAST_COLOURS
    return " ".join(words[: named[-1] + 1] if has_colours else words)
