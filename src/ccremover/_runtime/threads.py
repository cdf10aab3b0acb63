"""Work on blocks in threads."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from . import progress

T = TypeVar("T")
R = TypeVar("R")

_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def running(n_threads: int) -> Iterator[None]:
    """Let the enclosed work use `n_threads` threads."""
    threads = _n_threads.set(n_threads)
    try:
        # We thread over blocks ourselves. Idle BLAS threads spin, and would take cores from ours.
        with _blas().limit(limits=1):
            yield
    finally:
        _n_threads.reset(threads)


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Map on threads, in order, holding few results at a time. The whole counts as one pass."""
    for result in _mapped(function, items, min(_n_threads.get(), len(items))):
        progress.advance(1 / len(items))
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
