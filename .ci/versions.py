"""Print constraints for pip: ``lowest``, the least versions that pyproject.toml allows, or ``pins``, those in use."""

import importlib.metadata
import re
import sys
import tomllib
from pathlib import Path

HEADER = """\
# The versions that make demo, make test and the container install: constraints on the package and its test tools.
# The package's own ranges, in pyproject.toml, stay open. make pins renews this file."""
#: Numba has no wheel for Intel Macs after 0.62, so there pip chooses it, and what it constrains.
UNPINNED_ON_INTEL_MACS = ("numba", "llvmlite", "numpy")
NOT_AN_INTEL_MAC = ' ; sys_platform != "darwin" or platform_machine != "x86_64"'


def lowest() -> list[str]:
    """Return each runtime dependency at its lower bound."""
    dependencies = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    bounds = (re.match(r"([\w-]+)>=([\d.]+)", dependency) for dependency in dependencies)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def pins() -> list[str]:
    """Return each installed package at its version."""
    installed = {re.sub(r"[_.]", "-", each.name.lower()): each.version for each in importlib.metadata.distributions()}
    names = sorted(installed.keys() - {"mri-pipelines", "pip", "antspyx"})
    lines = (f"{name}=={installed[name]}{NOT_AN_INTEL_MAC * (name in UNPINNED_ON_INTEL_MACS)}" for name in names)
    return [HEADER, *lines]


if __name__ == "__main__":
    print(*{"lowest": lowest, "pins": pins}[sys.argv[1]](), sep="\n")
