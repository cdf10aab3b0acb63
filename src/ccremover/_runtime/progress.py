"""Report progress, in passes over the data, to whoever is watching."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_watchers: ContextVar[tuple[Callable[[float], object], ...]] = ContextVar("watchers", default=())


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
