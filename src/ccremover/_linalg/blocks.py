"""A block of rows in memory, dense or CSR, and the few operations that every pass is made of."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .._errors import CcremoverError, UnsupportedError
from .._types import Array
from . import kernels

# Columns that a kernel call multiplies. Wider panels fall out of the cache; the narrow one serves thin products.
WIDE, NARROW = 16, 4


@dataclass(frozen=True)
class Csr:
    """Checked CSR arrays. `indptr` need not start at 0, so a slice of rows copies nothing."""

    indptr: Array
    indices: Array
    data: Array
    n_columns: int

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.indptr) - 1, self.n_columns

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The first three arguments of every kernel."""
        return self.indptr, self.indices, self.data

    def to_scipy(self) -> Any:
        """Return a copy as a SciPy matrix."""
        stored = slice(self.indptr[0], self.indptr[-1])
        arrays = self.data[stored].copy(), self.indices[stored].astype(np.int32), self.indptr - self.indptr[0]
        return sparse.csr_matrix(arrays, shape=self.shape)

    def __getitem__(self, rows: slice) -> "Csr":
        return Csr(self.indptr[rows.start : rows.stop + 1], self.indices, self.data, self.n_columns)


Block: TypeAlias = Array | Csr


def float_type(dtype: Any) -> np.dtype[Any]:
    """Return the type of results: float64 for float64, and float32 for everything smaller and for integers."""
    dtype = np.dtype(dtype)
    if dtype.kind not in "fiub":
        raise UnsupportedError(f"The matrix holds {dtype} values, not real numbers. Convert it with `.astype(float)`.")
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize >= 8 else np.float32)


def _frozen(array: Array, dtype: DTypeLike) -> Array:
    # Always read-only: no kernel can write to the input, and numba compiles one variant instead of two.
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def as_block(x: Any) -> Block:
    """Check and wrap an array, copying it only if its format or type needs that."""
    dtype = float_type(x.dtype)
    if not sparse.issparse(x):
        return np.asarray(x, dtype=dtype)
    x = x.tocsr()
    indices = _frozen(x.indices, x.indices.dtype).view(f"u{x.indices.itemsize}")
    block = Csr(_frozen(x.indptr, np.uint64), indices, _frozen(x.data, dtype), x.shape[1])
    state = kernels.inspect(block.indptr, block.indices[: len(block.data)], block.n_columns)
    if state == kernels.OUT_OF_RANGE:
        raise CcremoverError("The sparse matrix has indices outside its shape. It is damaged: read or build it again.")
    if state == kernels.REPEATED:
        # Built anew, because scipy trusts a cached flag that says whether there is anything to sum.
        summed = sparse.csr_array((block.data, x.indices, x.indptr), shape=x.shape, copy=True)
        summed.sum_duplicates()
        return as_block(summed)
    return block


def as_csr(block: Block) -> Csr:
    """View a block as CSR, with every value of a dense one stored."""
    if isinstance(block, Csr):
        return block
    n, p = block.shape
    indptr, indices = np.arange(n + 1) * p, np.tile(np.arange(p, dtype=np.uint32), n)
    return Csr(_frozen(indptr, np.uint64), _frozen(indices, np.uint32), _frozen(block, block.dtype).ravel(), p)


def _positions(block: Csr, columns: Array) -> Array:
    position = np.full(block.n_columns, -1)
    position[columns] = np.arange(len(columns))
    return position


def cut(block: Block, rows: Array, columns: Array) -> Block:
    """Return a copy of some rows and distinct columns."""
    if not isinstance(block, Csr):
        return np.asarray(block[np.ix_(rows, columns)])
    most = int(block.indptr[-1] - block.indptr[0])
    arrays = np.zeros(len(rows) + 1, np.uint64), np.empty(most, np.uint32), np.empty(most, block.data.dtype)
    kernels.select(*block.arrays, rows, _positions(block, columns), *arrays)
    indptr, indices, data = (_frozen(array, array.dtype) for array in arrays)
    return Csr(indptr, indices[: indptr[-1]], data[: indptr[-1]], len(columns))


def add_to(out: Array, block: Block, columns: Array | None = None, rows: Array | None = None) -> Array:
    """Add the block, or the given distinct columns and rows of it, to `out`."""
    if isinstance(block, Csr):
        position = _positions(block, np.arange(block.n_columns) if columns is None else columns)
        kernels.scatter(*block.arrays, np.arange(len(out)) if rows is None else rows, position, out)
    else:
        part = block if rows is None else block[rows]
        out += part if columns is None else part.take(columns, axis=1)
    return out


def aligned(shape: tuple[int, int], dtype: DTypeLike, values: Array | None = None) -> Array:
    """Return zeros, or zero-padded values, that start on a cache line. Values that already do are not copied."""
    if (
        values is not None
        and (values.shape, values.dtype) == (shape, dtype)
        and values.flags.carray
        and not values.ctypes.data % 64
    ):
        return values
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    panel = raw[start : start + size].view(dtype).reshape(shape)
    if values is not None:
        panel[:, : values.shape[1]] = values
    return panel


def both_products(block: Block, w: Array, t: Array) -> Array:
    """Add `X @ w` to `t` in place and return `X.T @ t`, all in the type of `w`."""
    if not isinstance(block, Csr):
        x = block.astype(w.dtype, copy=False)
        t += x @ w
        return np.asarray(t.T @ x).T
    (n, p), k = block.shape, w.shape[1]
    width, parts = NARROW if k <= 2 * NARROW else WIDE, []
    for start in range(0, k, width):
        part, used = slice(start, start + width), min(width, k - start)
        forward, back = aligned((n, width), w.dtype, t[:, part]), aligned((p, width), w.dtype)
        kernels.both_products(*block.arrays, aligned((p, width), w.dtype, w[:, part]), forward, back, (0,) * width)
        t[:, part] = forward[:, :used]
        parts.append(back[:, :used])
    return parts[0] if len(parts) == 1 else np.hstack(parts)
