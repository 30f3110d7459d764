"""Stopping on Ctrl-C, SIGTERM or SIGHUP: at once, but never in the middle of a step that must be whole.

All three raise `KeyboardInterrupt`, so that workers are ended and cluster jobs cancelled on the way out. Nipype takes
any exception within an interface for that step's failure, so the signal is also remembered, for `stop_if_signalled`.
"""

import math
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_RETRY_SECONDS = 0.02
#: A session that ends sends two signals at once. The second must not break off the cleaning up after the first.
_SAME_EVENT_SECONDS = 1.0


@dataclass
class _State:
    signalled: bool = False
    raised_at: float = -math.inf
    holds: int = 0
    retry: threading.Timer | None = None  #: sends again a signal that came where it could not be raised


_state = _State()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Answer the signals within a block. One that is ignored, as under ``nohup``, or has a handler is left alone."""
    defaults = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [number for number in STOP_SIGNALS if _is_main_thread() and signal.getsignal(number) in defaults]
    earlier = {number: signal.getsignal(number) for number in numbers}
    try:
        for number in earlier:
            signal.signal(number, _on_signal)
        yield
    finally:
        # Whatever else the block raised only followed from a signal.
        if not earlier:
            stop_if_signalled()
        elif _hand_back(earlier):
            raise KeyboardInterrupt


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
        _state.raised_at = time.monotonic()
        raise KeyboardInterrupt


def _on_signal(number: int, frame: FrameType | None) -> None:
    _state.signalled = True
    if _state.holds or time.monotonic() - _state.raised_at < _SAME_EVENT_SECONDS:
        return
    # An exception within LLVM's callbacks is lost, and leaves pointers behind that crash the process.
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    if any(module.startswith("llvmlite.binding") for module in modules):
        _end_retry()
        _state.retry = threading.Timer(_RETRY_SECONDS, signal.pthread_kill, [threading.get_ident(), number])
        _state.retry.start()
    else:
        stop_if_signalled()


def _end_retry() -> None:
    if retry := _state.retry:
        _state.retry = None
        retry.cancel()
        retry.join()


def _hand_back(handlers: dict[signal.Signals, Any]) -> bool:
    """Put the earlier handlers back, and say whether a signal has come. The next run starts afresh."""
    _state.holds += 1
    try:
        _end_retry()  # or its SIGTERM would meet no handler, and end the process
        for number, handler in reversed(handlers.items()):  # SIGINT last, as its own handler raises
            signal.signal(number, handler)
        return _state.signalled
    finally:
        _state.holds -= 1
        _state.signalled, _state.raised_at = False, -math.inf


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
