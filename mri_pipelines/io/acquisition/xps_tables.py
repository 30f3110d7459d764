"""An xps as text, for reading and for spreadsheets."""

from collections.abc import Sequence

import numpy as np

from mri_pipelines.errors import InputError
from mri_pipelines.xps import Xps, powder_average
from mri_pipelines.xps.fields import has_rows, kind_of


def summary(xps: Xps, each_volume: bool) -> str:
    """Return the fields' names, and a table of b, its shape and the times for each group of like volumes."""
    title = f"{xps.n} volumes" + (f" of {xps.intention!r}" if "intention" in xps else "")
    lines = [title, f"fields: {', '.join(xps.fields) or 'none'}"]
    shown, columns = xps, {"volume": np.arange(xps.n) + 1, "index": np.arange(xps.n)}
    if not each_volume and "a_ind" in xps:
        shown = xps if "pa_w" in xps else powder_average(None, xps).xps
        columns = {"volumes": shown.pa_w}
    headings = {"s_ind": "series", "bvals": "b (s/mm²)", "b_delta": "b_delta", "b_eta": "b_eta"}
    columns |= {heading: np.round(shown.get(name), 2) for name, heading in headings.items() if name in shown}
    if each_volume and "u" in xps:
        columns |= dict(zip(("ux", "uy", "uz"), np.round(xps.u, 4).T, strict=True))
    for name, values in shown.fields.items():
        if (kind := kind_of(name)) and kind.unit == "s" and kind.width == 1:
            columns[f"{name} (ms)"] = 1000 * values
    cells = [[heading, *(f"{value + 0:g}" for value in values)] for heading, values in columns.items()]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join([*lines, "", *map("  ".join, zip(*aligned, strict=True))])


def field_table(xps: Xps, names: Sequence[str]) -> str:
    """Return held or derived fields in SI units, with a header, a row for each volume and tabs between."""
    xps.require(*names, model="The table")
    columns = []
    for name in names:
        values = xps.get(name)
        if not has_rows(name, values, xps.n) or values.dtype.kind != "f":
            raise InputError(f"{name} does not hold numbers for each volume. Leave it out.")
        rows = values.reshape(xps.n, -1)
        for place, column in enumerate(rows.T, 1):
            columns.append([f"{name}_{place}" if values.ndim > 1 else name, *(f"{x + 0:.12g}" for x in column)])
    return "\n".join(map("\t".join, zip(*columns, strict=True)))
