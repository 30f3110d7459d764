"""Stopping on Ctrl-C, SIGTERM or SIGHUP: at once, but never in the middle of a step that must be whole.

All three raise `KeyboardInterrupt`, so that workers are ended and cluster jobs cancelled on the way out. Nipype takes
any exception within an interface for that step's failure, so the signal is also remembered, for `stop_if_signalled`.
"""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_RETRY_SECONDS = 0.02


@dataclass
class _State:
    signalled: bool = False
    waiting: bool = False  #: a signal has come, but has not been raised yet
    holds: int = 0


_state = _State()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Answer the signals within a block. One that is ignored, as under ``nohup``, or has a handler is left alone."""
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [number for number in STOP_SIGNALS if _is_main_thread() and signal.getsignal(number) in defaults]
    earlier = {number: signal.signal(number, _on_signal) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        try:
            stop_if_signalled()  # whatever else the block raised only followed from the signal
        finally:
            if numbers:
                _state.signalled = _state.waiting = False


@contextmanager
def signals_held() -> Iterator[None]:
    """Let a block finish before a signal that comes during it takes effect."""
    if not _is_main_thread():  # signals interrupt no other
        yield
        return
    with stopping_on_signals():
        _state.holds += 1
        try:
            yield
        finally:
            _state.holds -= 1


def stop_if_signalled() -> None:
    """Raise `KeyboardInterrupt` if a signal has come, even if it was raised before and then swallowed."""
    if _state.signalled and not _state.holds:
        _state.waiting = False
        raise KeyboardInterrupt


def _on_signal(number: int, frame: FrameType | None) -> None:
    _state.signalled = _state.waiting = True
    # An exception within LLVM's callbacks is lost, and leaves pointers behind that crash the process.
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    if any(module.startswith("llvmlite.binding") for module in modules):
        retry = threading.Timer(_RETRY_SECONDS, _signal_again, [number])
        retry.daemon = True
        retry.start()
    else:
        stop_if_signalled()


def _signal_again(number: int) -> None:
    if _state.waiting:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
