"""Threads, progress and memory: what a computation may use, and how it reports."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from .._errors import TooLargeError

T = TypeVar("T")
R = TypeVar("R")

_CGROUP = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)
_watchers: ContextVar[tuple[Callable[[float], object], ...]] = ContextVar("watchers", default=())


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def running(n_threads: int, on_progress: Callable[[float], object]) -> Iterator[None]:
    """Let the enclosed work use `n_threads` threads, and report its progress in passes over the data."""
    threads = _n_threads.set(n_threads)
    try:
        # We thread over blocks ourselves. Idle BLAS threads spin, and would take cores from ours.
        with _blas().limit(limits=1), watching(on_progress):
            yield
    finally:
        _n_threads.reset(threads)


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


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Map on threads, in order, holding few results at a time. The whole counts as one pass."""
    for result in _mapped(function, items, min(_n_threads.get(), len(items))):
        advance(1 / len(items))
        yield result


def _mapped(function: Callable[[T], R], items: Sequence[T], n_threads: int) -> Iterator[R]:
    if n_threads <= 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def available_memory() -> int:
    """Return the free bytes, within the limits that a container or a cluster's job sets through cgroups 2."""
    free = int(psutil.virtual_memory().available)
    with suppress(OSError):
        own = Path(_OWN_CGROUP.read_text().strip().rpartition("::/")[2])
        for group in (own, *own.parents):
            with suppress(OSError, ValueError, KeyError):  # A group without a limit reads "max".
                used = dict(line.split() for line in (_CGROUP / group / "memory.stat").read_text().splitlines())
                free = min(free, int((_CGROUP / group / "memory.max").read_text()) - int(used["anon"]))
    return free


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse now what the system would otherwise kill the process for later."""
    if n_bytes > (free := available_memory()):
        raise TooLargeError(
            f"{what} needs {n_bytes / 1e9:,.2f} GB, but {free / 1e9:,.2f} GB of memory is free. {remedy}"
        )
