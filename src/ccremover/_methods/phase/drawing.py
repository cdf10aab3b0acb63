"""Choose the working set's genes, and draw its cells in one pass or two."""

from dataclasses import replace

import numpy as np

from ..._linalg.blocks import Block, cut
from ..._linalg.matrix import Partial
from ..._linalg.moments import Moments
from ..._runtime.progress import stage
from ..._runtime.threads import on_threads
from ..._types import Array
from ..matching import expression_level
from ..measures import within_groups
from ..problem import Problem
from .sample import Sample, outliers
from .scaling import MIN_SCALE, Scaling

# The model is learned on about this share of the cells, within these bounds, so that it costs as much as a pass.
SHARE, MIN_CELLS, MAX_CELLS = 0.05, 5000, 12_000
MAX_FLAGGED, MAX_CONTROLS, MAX_VARIABLE = 2000, 600, 1500
MIN_MARKERS = 3
MIN_PER_BATCH = 300
# If a few cells stand out, but under RARE of all, and the sample has not ENOUGH_RARE of them, it is drawn again.
A_FEW, RARE, ENOUGH_RARE = 5, 0.02, 500


def count_markers(problem: Problem) -> list[int]:
    """Return the numbers of usable markers of S and of G2/M."""
    return [int((problem.markers & (problem.phases == phase)).sum()) for phase in ("S", "G2M")]


def _log_depth(moments: Moments) -> Array:
    """Return the log of each cell's number of detected genes, less its batch's mean."""
    return within_groups(np.log1p(moments.rows["nonzero"])[:, None], moments.groups)[:, 0].astype(np.float32)


def take(problem: Problem, rng: np.random.Generator) -> Sample:
    """Take all cells or, of many, a sample that favours small batches and cells with high markers."""
    stage("sampling cells")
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
    rates, is_marker = np.column_stack([rates, rates]), markers.any(axis=1)
    per_cell = moments.groups, rng.random(moments.n, np.float32), _log_depth(moments)
    kinds = problem.flagged[genes], np.isin(genes, matched), np.isin(genes, variable)
    detected = moments.columns["nonzero"][genes] / moments.n

    def draw(outlying: Array) -> Sample:
        shared = genes, scaling[is_marker], markers[is_marker], rates, outlying
        parts, rows = problem.data.matrix.reduce(_take, shared, *per_cell)
        chance, batches, depth = rows[:, 0], rows[:, 1].astype(np.intp), rows[:, 2]
        z = _z_scores(parts, batches, replace(scaling, genes=np.arange(len(genes))))
        return Sample(
            z, 1 / chance / np.mean(1 / chance), batches, depth, moments.n, scaling, detected, *kinds, markers
        )

    sample = draw(np.full(2, np.inf))
    limits, is_outlying = outliers(sample)
    stands_out = np.asarray(is_outlying.any(axis=1))
    share = sample.mean(stands_out)
    if len(sample.z) == moments.n or stands_out.sum() < A_FEW or share >= RARE:
        return sample
    if stands_out.sum() < min(ENOUGH_RARE, share * moments.n / 2):
        rates = np.column_stack([rates[:, 0], np.maximum(rates[:, 1], 2 * ENOUGH_RARE / (share * moments.n))])
        sample = draw(limits)
    return replace(sample, for_rare=True)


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
    block: Block, shared: tuple[Array, Scaling, Array, Array, Array], batches: Array, luck: Array, depth: Array
) -> Partial:
    """Return the chosen values in a list, still sparse as they may travel, and three columns about the cells."""
    genes, of_markers, markers, rates, outlying = shared
    # The squared scores average under 2, so the sample stays small, and rare dividing cells have the largest.
    scores = of_markers.times(block, batches, markers)
    chance = rates[batches, 0] * (1 + 2 * (scores**2).sum(axis=1))
    chance = np.maximum(chance, rates[batches, 1] * (scores > outlying).any(axis=1)).clip(0, 1)
    rows = np.flatnonzero(luck < chance)
    return Partial([cut(block, rows, genes)] if len(rows) else [], np.column_stack([chance, batches, depth])[rows])


def _z_scores(parts: list[Block], batches: Array, scaling: Scaling) -> Array:
    z, ends = np.empty((len(batches), len(scaling.genes)), np.float32), np.cumsum([part.shape[0] for part in parts])

    def fill(i: int) -> None:
        rows = slice(ends[i] - parts[i].shape[0], ends[i])
        scaling.apply(parts[i], batches[rows], out=z[rows])

    list(on_threads(fill, range(len(parts))))
    return z
