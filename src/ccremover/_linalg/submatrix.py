"""Some rows and columns of a matrix, cut out of each block as it is read."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._runtime.memory import available_memory
from .._runtime.threads import thread_map
from .._types import Array
from .blocks import Block, Csr, cut, stack
from .matrix import LocalMatrix, Matrix, Partial, Task


def _on_part(block: Block, shared: tuple[Task, Any, Array], keep: Array, *per_row: Any) -> Partial:
    task, inner, columns = shared
    if not len(rows := np.flatnonzero(keep)):
        return Partial()
    return task(cut(block, rows, columns), inner, *(values[rows] for values in per_row))


class Submatrix(Matrix):
    """The rows and the columns of two boolean masks."""

    def __init__(self, matrix: Matrix, rows: Array, columns: Array) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, np.flatnonzero(columns)
        self.shape, self.dtype = (int(rows.sum()), len(self._columns)), matrix.dtype
        self._position = np.maximum(np.cumsum(rows) - 1, 0)  # Rows that are left out borrow a neighbour's.

    def reduce(self, task: Task, shared: Any, *per_row: Any) -> Partial:
        """Make one pass."""
        spread = (values[self._position] for values in per_row)
        return self._matrix.reduce(_on_part, (task, shared, self._columns), self._rows, *spread)

    def take(self, columns: Array, rows: Array | None = None, dtype: DTypeLike = np.float64) -> Array:
        """Read only the values asked for."""
        keep = self._rows if rows is None else self._rows & rows[self._position]
        return self._matrix.take(self._columns[columns], keep, dtype)


def cut_columns(matrix: Matrix, columns: Array) -> Matrix:
    """Keep some columns, given in rising order. A small share of a sparse matrix in memory is copied, once."""
    n, p = matrix.shape
    if len(columns) == p:
        return matrix
    lazy = Submatrix(matrix, np.ones(n, bool), np.isin(np.arange(p), columns))
    if not (isinstance(matrix, LocalMatrix) and isinstance(whole := matrix.values, Csr)):
        return lazy
    if len(columns) > p / 2 or 2 * (whole.data.nbytes + whole.indices.nbytes) > available_memory():
        return lazy

    def part(rows: slice) -> Csr:
        kept = cut(whole[rows], np.arange(rows.stop - rows.start), columns)
        assert isinstance(kept, Csr)
        return replace(kept, indices=kept.indices.copy(), data=kept.data.copy())  # Frees the room that was not needed.

    return LocalMatrix(stack(list(thread_map(part, matrix.slices))))
