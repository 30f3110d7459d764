"""Short cuts at the start and the end of the program, which only a process of its own may take."""

import atexit
import contextlib
import gc
import os
import sys
from typing import Any, NoReturn

#: Importing makes a million objects that stay. At Python's usual pace, looking through them takes a tenth of a start.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def start_quickly() -> None:
    """Spare the process work that it has no use for."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python would look through them all again on its way out
    sys.meta_path.insert(0, _NibabelWithoutPydicom())


def stop_now(code: int) -> NoReturn:
    """End the process. Python's own way would wait for a thread that is compiling, and can crash within LLVM."""
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    os._exit(code)


class _NibabelWithoutPydicom:
    """Keeps nibabel from importing pydicom, which takes longer than nibabel itself, for nothing that is used here."""

    def find_spec(self, name: str, *_: Any) -> None:
        is_nibabel_starting = "nibabel" in sys.modules and not hasattr(sys.modules["nibabel"], "load")
        if name == "pydicom" and is_nibabel_starting:
            raise ModuleNotFoundError(name)
