"""The working set: the few cells and genes that the model is learned on, taken in one pass."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg import dense
from ..._linalg.blocks import Block, Csr, add_product, add_to, cut
from ..._linalg.matrix import Partial, row_slices
from ..._linalg.moments import Moments
from ..._runtime.threads import on_threads
from ..._types import Array
from ..matching import expression_level
from ..measures import within_groups
from ..problem import Problem

# The model is learned on about this share of the cells, within these bounds, so that it costs as much as a pass.
SHARE, MIN_CELLS, MAX_CELLS = 0.05, 5000, 12_000
MAX_FLAGGED, MAX_CONTROLS, MAX_VARIABLE = 2000, 600, 1500
MIN_MARKERS = 3
CACHED_ROWS = 64
MIN_PER_BATCH = 300
# A gene's scale is at least this share of a typical marker's, and no value counts for more than CLIP times its scale.
# Otherwise one count of a rare gene would outweigh all the others.
MIN_SCALE, CLIP = 0.25, 5


@dataclass(frozen=True)
class Scaling:
    """Turns some genes' values into clipped z-scores around each batch's means."""

    genes: Array
    means: Array
    scale: Array

    def __getitem__(self, which: Array) -> "Scaling":
        return Scaling(self.genes[which], self.means[:, which], self.scale[which])

    def apply(self, block: Block, batches: Array, out: Array | None = None) -> Array:
        """Return the z-scores of a block."""
        z, negated = np.empty((len(batches), len(self.genes)), np.float32) if out is None else out, -self.means
        for start in range(0, len(z), CACHED_ROWS):
            rows = slice(start, min(start + CACHED_ROWS, len(z)))
            part = np.take(negated, batches[rows], axis=0, out=z[rows], mode="clip")  # "clip" spares a buffer.
            add_to(part, block[rows], self.genes)
            part /= self.scale
            part.clip(-CLIP, CLIP, out=part)
        return z

    def times(self, block: Block, batches: Array, weights: Array) -> Array:
        """Return `apply(block, batches) @ weights`. A sparse block stays so, as a gene's zeros all score alike."""
        if not isinstance(block, Csr):
            parts = row_slices(*block.shape)
            return np.vstack(
                [dense.times(self.apply(block[rows], batches[rows]), weights) for rows in parts], dtype=np.float32
            )
        part = cut(block, np.arange(len(batches)), self.genes)
        assert isinstance(part, Csr)
        present, batches = np.unique(batches, return_inverse=True)
        of_zeros, weights = -self.means[present] / self.scale, weights.astype(np.float32)
        above = np.empty(len(part.data), np.float32)
        part.loops.standardize(*part.arrays, batches, of_zeros, self.scale, np.float32(CLIP), above)
        return add_product((of_zeros.clip(-CLIP, CLIP) @ weights)[batches], part.holding(above), weights)


@dataclass(frozen=True)
class Sample:
    """Cells x genes z-scores. Each cell has a weight, with mean 1, that undoes its chance of being taken."""

    z: Array
    weights: Array
    batches: Array
    depth: Array
    n_cells: int  # Of the whole input.
    scaling: Scaling
    detected: Array  # The share of cells in which each gene is not 0.
    flagged: Array
    matched: Array  # The control genes that are like the markers in expression.
    variable: Array  # The control genes that vary most for their expression.
    markers: Array  # Genes x 2: each column averages the markers of S or of G2/M.

    @cached_property
    def is_marker(self) -> Array:
        """A mask of the markers."""
        return np.asarray(self.markers.any(axis=1))

    @cached_property
    def root(self) -> Array:
        """A column that turns the cells' values into rows whose squares sum to the weighted mean."""
        return np.asarray(np.sqrt(self.weights / len(self.z))[:, None])

    @cached_property
    def means(self) -> Array:
        """Each gene's mean, which clipping and sampling move away from 0."""
        return self.times(self.root)[:, 0]

    @cached_property
    def variance(self) -> Array:
        """Each gene's mean square."""
        return np.asarray(np.einsum("i,ij,ij->j", self.root[:, 0].astype(np.float32) ** 2, self.z, self.z), float)

    def mean(self, values: Array) -> Array:
        """Average over the cells."""
        return np.asarray(self.weights @ values / len(self.weights))

    def score(self, weights: Array) -> Array:
        """Return the cells' weighted sums of genes, around their mean."""
        scores = dense.times(self.z, weights)
        return np.asarray(scores - self.mean(scores))

    def times(self, rows: Array) -> Array:
        """Return the genes' covariances with columns that already hold `root`."""
        return dense.transposed_times(self.z, rows * self.root)


def count_markers(problem: Problem) -> list[int]:
    """Return the numbers of usable markers of S and of G2/M."""
    return [int((problem.markers & (problem.phases == phase)).sum()) for phase in ("S", "G2M")]


def _log_depth(moments: Moments) -> Array:
    """Return the log of each cell's number of detected genes, less its batch's mean."""
    return within_groups(np.log1p(moments.rows["nonzero"])[:, None], moments.groups)[:, 0].astype(np.float32)


def take(problem: Problem, rng: np.random.Generator) -> Sample:
    """Take all cells or, of many, a sample that favours small batches and cells with high markers."""
    moments, level = problem.moments, np.zeros(len(problem.flagged))
    level[problem.used] = expression_level(moments, problem.used)
    flagged = problem.genes(problem.flagged)
    flagged = flagged[np.argsort(-np.where(problem.markers, np.inf, level)[flagged], kind="stable")[:MAX_FLAGGED]]
    pool = problem.genes(problem.control)
    pool = pool[np.argsort(level[pool], kind="stable")]
    matched, variable = _controls(problem, pool, level), _variable(problem, pool)
    genes = np.concatenate([flagged, variable, matched[~np.isin(matched, variable)]])
    sd = moments.norm / np.sqrt(moments.n)
    scale = np.hypot(sd[genes], MIN_SCALE * np.median(sd[problem.markers]))
    scaling = Scaling(genes, moments.group_means[:, genes].astype(np.float32), scale.astype(np.float32))
    markers = np.column_stack([problem.markers[genes] & (problem.phases[genes] == phase) for phase in ("S", "G2M")])
    markers = markers / markers.sum(axis=0)

    per_batch = min(MIN_PER_BATCH, MAX_CELLS / len(moments.sizes))
    rates = np.maximum(np.clip(SHARE * moments.n, MIN_CELLS, MAX_CELLS) / moments.n, per_batch / moments.sizes)
    is_marker = markers.any(axis=1)
    shared = genes, scaling[is_marker], markers[is_marker], rates
    per_cell = moments.groups, rng.random(moments.n, np.float32), _log_depth(moments)
    parts, rows = problem.data.matrix.reduce(_take, shared, *per_cell)
    chance, batches, depth = rows[:, 0], rows[:, 1].astype(np.intp), rows[:, 2]
    z = _z_scores(parts, batches, replace(scaling, genes=np.arange(len(genes))))
    weights = 1 / chance / np.mean(1 / chance)
    kinds = problem.flagged[genes], np.isin(genes, matched), np.isin(genes, variable)
    detected = moments.columns["nonzero"][genes] / moments.n
    return Sample(z, weights, batches, depth, moments.n, scaling, detected, *kinds, markers)


def _controls(problem: Problem, pool: Array, level: Array) -> Array:
    """Choose, from control genes in order of expression, those nearest to the markers, as many for each."""
    wanted = level[problem.genes(problem.markers)]
    width = max(MAX_CONTROLS // len(wanted), 1)
    starts = (np.searchsorted(level[pool], wanted) - width // 2).clip(0, max(len(pool) - width, 0))
    near = np.unique(starts[:, None] + np.arange(width))
    return np.asarray(pool[near[near < len(pool)]])


def _variable(problem: Problem, pool: Array) -> Array:
    """Choose, from control genes in order of expression, those whose variance most exceeds their hundred's median."""
    if len(pool) <= MAX_VARIABLE:
        return np.asarray(pool)
    variances = np.array_split(problem.moments.norm[pool].astype(np.float32) ** 2, len(pool) // 100)
    excess = np.concatenate([part - np.median(part) for part in variances])
    return np.asarray(pool[np.sort(np.argsort(-excess, kind="stable")[:MAX_VARIABLE])])


def _take(
    block: Block, shared: tuple[Array, Scaling, Array, Array], batches: Array, luck: Array, depth: Array
) -> Partial:
    """Return the chosen values in a list, still sparse as they may travel, and three columns about the cells."""
    genes, of_markers, markers, rates = shared
    # The squared scores average under 2, so the sample stays small, and rare dividing cells have the largest.
    scores = of_markers.times(block, batches, markers)
    chance = np.minimum(rates[batches] * (1 + 2 * (scores**2).sum(axis=1)), 1)
    rows = np.flatnonzero(luck < chance)
    return Partial([cut(block, rows, genes)] if len(rows) else [], np.column_stack([chance, batches, depth])[rows])


def _z_scores(parts: list[Block], batches: Array, scaling: Scaling) -> Array:
    z, ends = np.empty((len(batches), len(scaling.genes)), np.float32), np.cumsum([part.shape[0] for part in parts])

    def fill(i: int) -> None:
        rows = slice(ends[i] - parts[i].shape[0], ends[i])
        scaling.apply(parts[i], batches[rows], out=z[rows])

    list(on_threads(fill, range(len(parts))))
    return z
