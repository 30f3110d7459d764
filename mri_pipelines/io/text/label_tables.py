"""The names of a segmentation's labels: BIDS's tables, and FreeSurfer's colour tables."""

import re
from pathlib import Path

from mri_pipelines.errors import InputError
from mri_pipelines.io.text.reading import read_text, read_tsv

COLOUR_TABLE_EXTENSIONS = (".ctab", ".lut", ".txt")


def read_label_names(path: Path) -> dict[int, str]:
    """Return the names in a ``.tsv`` with ``index`` and ``name``, or in lines of ``index name R G B A``."""
    if path.suffix == ".tsv":
        rows = read_tsv(path, ("index", "name"))
    else:
        lines = enumerate((line.partition("#")[0].split() for line in read_text(path).split("\n")), 1)
        rows = {number: [*words, ""][:2] for number, words in lines if words}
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
    return names
