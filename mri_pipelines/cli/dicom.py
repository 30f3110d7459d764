"""DICOM in place of a command's images: its flag, and the folder that holds the conversion during a run."""

import argparse
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mri_pipelines.errors import collect_warnings

if TYPE_CHECKING:
    from mri_pipelines.execution import RunOptions
    from mri_pipelines.io.acquisition.scan import Scan


def add_series_argument(parser: argparse.ArgumentParser) -> None:
    """Add the flag that chooses among a DICOM folder's series."""
    parser.add_argument(
        "--series", nargs="+", action="extend", default=[], type=int, metavar="N",
        help="the numbers of the series to take from a DICOM folder; without it, several are listed",
    )  # fmt: skip


@contextmanager
def readable_scan(
    scan: "Scan", arguments: argparse.Namespace, run: "RunOptions", pipeline: str
) -> Iterator[tuple["Scan", tuple[str, ...]]]:
    """Yield a scan, converted if it is DICOM, and the warnings of its conversion.

    The files lie beside the run's work folder, where a cluster's nodes see them, and are kept or removed like it.
    """
    from mri_pipelines.execution.work_folder import work_folder
    from mri_pipelines.io.dicom.scans import converted_scan, needs_conversion

    if not needs_conversion(scan.images, arguments.series):
        yield scan, ()
        return
    # The same run finds the same folder, and so resumes. A source's name may be the patient's, hence a digest.
    what = [pipeline, arguments.prefix, arguments.series, *map(os.path.abspath, (arguments.output, *scan.images))]
    name = f"dicom-{hashlib.sha256(ascii(what).encode()).hexdigest()[:12]}"
    folder = Path(run.work_dir, name) if run.work_dir else Path(arguments.output, f".work-{name}")
    with work_folder(folder.absolute(), keep=bool(run.work_dir)):
        with collect_warnings() as notes:
            scan = converted_scan(scan, folder.absolute(), arguments.series)
        yield scan, tuple(notes)
