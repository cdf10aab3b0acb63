"""Stop on a signal, but only where stopping is safe.

Python raises a signal's exception wherever it happens to be. Inside a destructor, where h5py writes its last chunks,
the exception is swallowed and the chunks are lost. So a signal is always recorded, and while output is being written
it is raised only by `checkpoint`.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

# Those that end a process by default, and that terminals and schedulers send.
NAMES = ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "ALRM", "VTALRM", "PROF", "XCPU", "PWR", "BREAK")


@dataclass
class _State:
    received: bool = False
    held: bool = False


_state = _State()


def _handle(*_: object) -> None:
    _state.received = True
    if not _state.held:
        raise KeyboardInterrupt


def checkpoint() -> None:
    """Raise `KeyboardInterrupt` if a signal has come."""
    if _state.received:
        raise KeyboardInterrupt


@contextmanager
def caught() -> Iterator[None]:
    """Turn signals into `KeyboardInterrupt`. Those that are ignored, as under nohup, or have a handler are left."""
    with ExitStack() as stack:
        stack.callback(setattr, _state, "received", False)
        for name in NAMES if threading.current_thread() is threading.main_thread() else ():
            number = getattr(signal, f"SIG{name}", None)
            if number and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, number, signal.signal(number, _handle))
        try:
            yield
        except Exception:
            checkpoint()  # Libraries turn an interrupt into errors of their own.
            raise


@contextmanager
def held() -> Iterator[None]:
    """Let signals wait for the next `checkpoint`."""
    previous, _state.held = _state.held, True
    try:
        checkpoint()
        yield
    finally:
        _state.held = previous
