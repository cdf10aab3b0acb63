"""Principal components: from the columns' Gram matrix where that is small, and otherwise by iteration."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from .._runtime.progress import stage
from .._types import Array
from .blocks import Block, Csr, as_block, transposed_product
from .centered import FEW_ROWS, Centered, Design, times
from .matrix import Partial, row_slices
from .moments import Moments
from .svd import Lanczos, Weighting, top_eigenpairs

TOLERANCE = 1e-6
# Further components, without which the last would converge slowly.
MARGIN = 10
MAX_GRAM_COLUMNS = 3000
# Up to this share of non-zero values, multiplying those in pairs is faster than the dense product.
SPARSE_ENOUGH = 0.15
# From this many columns, and as many times the components, iterating on the Gram matrix is faster than solving it.
MANY_COLUMNS, COLUMNS_PER_COMPONENT = 500, 12


class Components(NamedTuple):
    """The rows' coordinates, the axes over all columns, and the total sum of squares."""

    coordinates: Array
    axes: Array
    total: float


def principal_components(
    data: Centered, moments: Moments, columns: Array, k: int, rng: np.random.Generator
) -> Components:
    """Find k axes on some columns, with scikit-learn's signs. Beyond the rank they are 0. The rows are one group."""
    stage("finding the components")
    part, (n, p) = data.only(columns), data.matrix.shape
    if n > FEW_ROWS and len(columns) <= MAX_GRAM_COLUMNS:
        is_sparse = part.dtype == np.float32 and moments.columns["nonzero"][columns].mean() < SPARSE_ENOUGH * n
        gram = _sparse_gram(part) if is_sparse else part.column_gram(np.arange(len(columns)))
        found, total = _leading_vectors(gram, k, part, rng), float(np.trace(gram))
    else:
        solver = Lanczos(part, Weighting(np.arange(len(columns))), k + MARGIN, rng, few_columns=MAX_GRAM_COLUMNS)
        found, total = solver.solve(np.full(k, TOLERANCE))[:k].weights, _total(part, moments.squares[columns].sum())
    axes = np.pad(found / np.linalg.norm(found, axis=0), ((0, 0), (0, k - found.shape[1])))
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(k)])
    coordinates = times(part.matrix, axes)
    shifts = part.offsets @ axes
    for rows in row_slices(n, k):
        coordinates[rows] -= part.design[rows] @ shifts
    spread = np.zeros((p, k))
    spread[columns] = axes
    return Components(coordinates, spread, total)


def _total(data: Centered, before: float) -> float:
    """Return the sum of squares, from that before the scores were subtracted."""
    scores, loadings = data.design.scores, data.offsets[data.design.n_groups :].T
    if not scores.shape[1]:
        return before
    return float(before - np.sum(loadings * (loadings @ (scores.T @ scores) + 2 * data.transposed(scores))))


def _pairs(block: Block, n_rows: int, design: Design) -> Partial:
    csr, p = block if isinstance(block, Csr) else as_block(sparse.csr_array(block), n_rows), block.shape[1]
    assert isinstance(csr, Csr)
    both = np.zeros((p + design.width, p))
    csr.loops.add_pairs(*csr.arrays, both[:p])
    both[p:] = transposed_product(csr, design @ np.eye(design.width)).T
    return Partial(both)


def _sparse_gram(data: Centered) -> Array:
    """Expand `(X - design @ offsets).T` times its transpose, so that X stays sparse. In float64 little cancels."""
    (n, p), design = data.matrix.shape, data.design
    half, cross = np.vsplit(data.matrix.reduce(_pairs, n, design).total, [p])
    inner = sum(part.transposed(part @ np.eye(part.width)) for part in map(design.__getitem__, row_slices(n, 1)))
    half -= data.offsets.T @ (cross - inner @ data.offsets / 2)
    return np.asarray(half + half.T)


def _leading_vectors(gram: Array, k: int, data: Centered, rng: np.random.Generator) -> Array:
    """Return the leading eigenvectors that stand above the rounding errors."""
    p, basis = len(gram), None
    if data.dtype == np.float32 and p > max(MANY_COLUMNS, COLUMNS_PER_COMPONENT * (k + MARGIN)) and gram.any():
        # In single precision the matrix fits the cache. The exact step below makes up for the rounding.
        single = np.divide(gram, np.trace(gram), out=np.empty(gram.shape, np.float32), casting="same_kind").T
        product = LinearOperator(gram.shape, lambda v: linalg.blas.ssymv(1, single, v), dtype=np.float32)
        with suppress(ArpackError):
            start = rng.standard_normal(p, np.float32)
            basis = np.linalg.qr(
                eigsh(product, k + MARGIN, which="LA", v0=start, tol=TOLERANCE, maxiter=100)[1].astype(float)
            )[0]
    values, vectors = top_eigenpairs(gram if basis is None else basis.T @ gram @ basis, k)
    floor = max((1e-12 if data.dtype == np.float64 else 1e-6) * values[0], 1e-13 * np.sum(data.norm**2))
    return np.asarray((vectors if basis is None else basis @ vectors)[:, values > floor])
