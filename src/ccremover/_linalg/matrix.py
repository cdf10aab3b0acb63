"""Matrices as sequences of row blocks. A new storage type is one subclass with `reduce`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._runtime.threads import thread_map
from .._types import Array
from .blocks import Block, Csr, add_to, as_block, float_type

# Large enough to outweigh a block's genes x k result, small enough to keep temporaries modest.
BLOCK_VALUES = 3_000_000
MAX_BLOCK_ROWS = 8192


class Partial(NamedTuple):
    """What a task makes of a block: something to add up with `+`, and something with a row per row."""

    total: Any = None
    rows: Any = None


Task: TypeAlias = Callable[..., Partial]


def combine(partials: Iterable[Partial]) -> Partial:
    """Add the totals and stack the rows, in order."""
    total, parts = None, []
    for partial in partials:
        if total is None:
            total = partial.total
        elif partial.total is not None:
            total += partial.total
        if partial.rows is not None:
            parts.append(partial.rows)
    if len(parts) < 2:
        return Partial(total, parts[0] if parts else None)
    end = sum(map(len, parts))
    rows = np.empty((end, *parts[0].shape[1:]), parts[0].dtype)
    while parts:  # Each part is freed once it is copied, so that the rows are not held twice.
        part = parts.pop()
        rows[end - len(part) : end], end = part, end - len(part)
    return Partial(total, rows)


def row_slices(n_rows: int, values_per_row: float) -> list[slice]:
    """Cut rows into blocks of even size."""
    most = int(np.clip(BLOCK_VALUES / max(values_per_row, 1), 1, MAX_BLOCK_ROWS))
    size = -(-n_rows // -(-n_rows // most)) if n_rows else 1
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def run_on_block(task: Task, block: Block, slices: Iterable[slice], shared: Any, *per_row: Any) -> Partial:
    """Run a task over the given slices of one block."""
    return combine(task(block[rows], shared, *(values[rows] for values in per_row)) for rows in slices)


class Matrix(ABC):
    """A cells x genes matrix that can be read in row blocks."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    @abstractmethod
    def reduce(self, task: Task, shared: Any, *per_row: Any) -> Partial:
        """Make one pass: combine `task(block, shared, *per_row)` over blocks, with each `per_row` cut to the block."""

    def take(self, columns: Array, rows: Array | None = None, dtype: DTypeLike = np.float64) -> Array:
        """Return distinct columns as a dense array, for all rows or those of a boolean mask."""
        keep = np.ones(self.shape[0], bool) if rows is None else rows
        return np.asarray(self.reduce(_take, (columns, dtype), keep).rows)


def _take(block: Block, shared: tuple[Array, DTypeLike], keep: Array) -> Partial:
    columns, dtype = shared
    rows = np.flatnonzero(keep)
    return Partial(rows=add_to(np.zeros((len(rows), len(columns)), dtype), block, columns, rows))


class LocalMatrix(Matrix):
    """A matrix that this process can slice by rows: in memory, or in an open HDF5 or zarr store."""

    def __init__(self, x: Any, n_stored: int | None = None) -> None:
        self.values: Any = as_block(x) if sparse.issparse(x) else x
        self.shape = int(x.shape[0]), int(x.shape[1])
        if isinstance(self.values, Csr):
            x, n_stored = self.values.data, len(self.values.data)
        self.dtype = float_type(x.dtype)
        self.values_per_row = self.shape[1] if n_stored is None else n_stored / max(self.shape[0], 1)

    def block(self, rows: slice) -> Block:
        """Read some rows."""
        part = self.values[rows]
        return part if isinstance(part, Csr) else as_block(part, self.shape[0])

    def reduce(self, task: Task, shared: Any, *per_row: Any) -> Partial:
        """Make one pass, on threads."""

        def run(rows: slice) -> Partial:
            return task(self.block(rows), shared, *(values[rows] for values in per_row))

        return combine(thread_map(run, self.slices))

    @property
    def slices(self) -> Sequence[slice]:
        """The rows of each block."""
        return row_slices(self.shape[0], self.values_per_row)
