"""The last pass: apply what was learned to every cell, and relate every gene to the result."""

from collections.abc import Callable

import numpy as np

from ..._linalg.blocks import Block, both_products
from ..._linalg.matrix import Partial, row_slices
from ..._types import Array
from ..measures import within_groups
from ..problem import Problem
from .sample import Scaling

Reader = Callable[[Array, Array], Array]


def read_all(problem: Problem, scaling: Scaling, read: Reader) -> Array:
    """Call `read(z, batches)` on all cells."""
    return np.asarray(problem.data.matrix.reduce(_read, (scaling, read, 0), problem.moments.groups).rows)


def sweep(problem: Problem, scaling: Scaling, read: Reader, width: int) -> tuple[Array, Array, Array]:
    """Call `read(z, batches)` on all cells.

    Returns its first `width` columns centred in each batch, the genes' products with those, and its other columns.
    """
    data = problem.data
    products, rows = data.matrix.reduce(_read, (scaling, read, width), problem.moments.groups)
    products -= data.offsets.T @ data.design.transposed(rows[:, :width])
    products[problem.moments.norm == 0] = 0
    return within_groups(rows[:, :width], problem.moments.groups), products, rows[:, width:]


def _read(block: Block, shared: tuple[Scaling, Reader, int], batches: Array) -> Partial:
    scaling, read, width = shared
    # Only a few cells at a time are dense.
    parts = row_slices(block.shape[0], max(len(scaling.genes), 4000))
    rows = np.vstack([read(scaling.apply(block[part], batches[part]), batches[part]) for part in parts], dtype=float)
    if not width:
        return Partial(rows=rows)
    return Partial(both_products(block, np.zeros((block.shape[1], width)), rows[:, :width].copy()).copy(), rows)
