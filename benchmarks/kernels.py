"""The table of every kernel's cost: ``python -m benchmarks.kernels [SUBJECT...]``."""

import importlib
import sys

from benchmarks.yard import print_costs, yard_seconds

SUBJECTS = ("t2", "myelin", "hydi", "misfit", "btensor", "spectrum")

if __name__ == "__main__":
    print(f"1 yard = {1e6 * yard_seconds():.0f} µs\n", flush=True)
    modules = [importlib.import_module(f"benchmarks.{subject}") for subject in sys.argv[1:] or SUBJECTS]
    print_costs([cost for module in modules for cost in module.costs()])
