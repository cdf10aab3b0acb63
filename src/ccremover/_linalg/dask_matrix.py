"""Dask arrays with dense or CSR chunks, on whatever scheduler is active."""

import sys
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.utils import parse_bytes

from .._runtime.progress import advance
from .._types import Array
from .blocks import Block, Csr, as_block, float_type
from .matrix import Matrix, Partial, Task, combine, row_slices, run_on_block

FAN_IN = 8
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"


def _run_on_chunk(task: Task, chunk: Any, shared: Any, *per_row: Any) -> Partial:
    block = as_block(chunk)
    n, p = block.shape
    return run_on_block(
        task, block, row_slices(n, len(block.data) / n if isinstance(block, Csr) else p), shared, *per_row
    )


def _combine(*partials: Partial) -> Partial:
    # `combine` adds into the first total, which the scheduler may need again if a worker dies.
    first = next((i for i, partial in enumerate(partials) if partial.total is not None), None)
    return combine(Partial(p.total.copy(), p.rows) if i == first else p for i, p in enumerate(partials))


def _node(value: Any) -> Any:
    """Put a value into the graph once, without having Dask hash it or search it."""
    return dask.delayed(value, name=f"ccremover-value-{uuid4().hex}", traverse=False)


def _allowing(n_bytes: int) -> Any:
    """Keep the cells' scores, which have to travel with a graph, from counting toward the warning of a large one."""
    limit = dask.config.get(_LARGE_GRAPH, None) if "distributed" in sys.modules else None
    return dask.config.set({} if limit is None else {_LARGE_GRAPH: parse_bytes(limit) + n_bytes})


class DaskMatrix(Matrix):
    """A Dask array. A pass is one task per row chunk and a tree of sums, all free of side effects."""

    def __init__(self, x: Any) -> None:
        self.shape, self.dtype = (int(x.shape[0]), int(x.shape[1])), float_type(x.dtype)
        self._x = x if x.numblocks[1] == 1 else x.rechunk({0: x.chunks[0], 1: -1})
        edges = np.cumsum([0, *self._x.chunks[0]])
        self._chunks = [
            (chunk, slice(int(start), int(stop)))
            for chunk, (start, stop) in zip(self._x.to_delayed().ravel(), pairwise(edges), strict=True)
            if stop > start
        ]

    def block(self, rows: slice) -> Block:
        """Compute some rows."""
        return as_block(self._x[rows].compute())

    def reduce(self, task: Task, shared: Any, *per_row: Any) -> Partial:
        """Make one pass, on the scheduler."""
        run, join, common = dask.delayed(_run_on_chunk), dask.delayed(_combine), _node(shared)
        parts = [run(task, chunk, common, *(_node(values[rows]) for values in per_row)) for chunk, rows in self._chunks]
        while len(parts) > 1:
            parts = [join(*parts[start : start + FAN_IN]) for start in range(0, len(parts), FAN_IN)]
        with _allowing(sum(values.nbytes for values in per_row)):
            result: Partial = parts[0].compute()
        advance(1)
        return result

    def map_dense(self, function: Any, shared: Any, per_row: Array) -> Any:
        """Return the lazy array of `function(chunk, per_row of the chunk, shared)`, dense and of our shape."""
        rows = da.from_array(per_row, chunks=(self._x.chunks[0], -1))
        meta = np.empty((0, 0), self.dtype)
        return da.blockwise(
            function,
            "ij",
            self._x,
            "ij",
            rows,
            "ir",
            _node(shared),
            None,
            concatenate=True,
            meta=meta,
            dtype=self.dtype,
        )
