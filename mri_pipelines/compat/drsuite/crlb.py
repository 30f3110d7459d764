"""The tool that computes Cramér-Rao bounds."""

from pathlib import Path

import numpy as np

from mri_pipelines.compat.drsuite.outputs import prefixed
from mri_pipelines.errors import blame
from mri_pipelines.io.atomic import atomic_path, check_outputs
from mri_pipelines.io.drsuite.text_files import read_funcfile
from mri_pipelines.spectrum.crlb.bounds import variance_bounds


def estimate_crlb(funcfile: Path, outprefix: str) -> list[Path]:
    """Write the variances in the shape of the file's ``components``, and return their path."""
    output = prefixed(outprefix, ".txt")
    check_outputs([output], [funcfile])
    with blame(funcfile):
        variances = variance_bounds(read_funcfile(funcfile))
    with atomic_path(output) as partial:
        np.savetxt(partial, variances, fmt="%.15g", delimiter="\t")
    return [output]
