"""Report progress, in passes over the data, to whoever is watching."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watchers: ContextVar[tuple[Callable[[float], object], ...]] = ContextVar("watchers", default=())
_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


@contextmanager
def watching(on_progress: Callable[[float], object]) -> Iterator[None]:
    """Call a function after each block of the enclosed work. It may raise to stop the work."""
    token = _watchers.set((*_watchers.get(), on_progress))
    try:
        yield
    finally:
        _watchers.reset(token)


def advance(passes: float) -> None:
    """Report progress."""
    for watcher in _watchers.get():
        watcher(passes)


@contextmanager
def listening(on_stage: Callable[[str], object]) -> Iterator[None]:
    """Call a function with the name of each stage of the enclosed work."""
    token = _listener.set(on_stage)
    try:
        yield
    finally:
        _listener.reset(token)


def stage(name: str) -> None:
    """Say what is done next."""
    if listener := _listener.get():
        listener(name)
