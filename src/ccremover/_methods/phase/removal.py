"""Remove what a cell's place in the cycle predicts. docs/cycle_model.md gives the mathematics."""

from collections.abc import Iterator

import numpy as np

from ..._errors import CcremoverError
from ..._linalg.blocks import Block
from ..._linalg.matrix import row_slices
from ..._types import Array
from ..findings import Finding
from ..method import Method, near_miss
from ..problem import Options, Problem, Round
from ..result import Result, signs, statistics
from .dial import Reading
from .drawing import MIN_MARKERS, count_markers, take
from .features import learn_features
from .model import learn_locator
from .presence import agreement, evidence
from .sample import enriched
from .states import find_states
from .sweep import sweep

# Each score takes about one cell's worth of everything else with it.
CELLS_PER_SCORE, MAX_SCORES = 25, 100
# Among fewer cells than this, the loadings of a handful that divide would cost more than they remove.
MANY_CELLS = 2000


def _kept(reading: Reading | None, n_cells: int) -> Array:
    """Return what `keep_cycling` keeps: each cell's chance of dividing, and of being in S or G2/M."""
    if reading is None:
        return np.zeros((n_cells, 0))
    return np.column_stack([reading.dividing, 1 - reading.probabilities[:, 0]])


def default_n_comps(problem: Problem) -> int:
    """Return 2, and one more for every 25 cells."""
    return min(2 + problem.free_cells // CELLS_PER_SCORE, MAX_SCORES)


def fit(problem: Problem, options: Options, rng: np.random.Generator) -> Result:
    """Learn the scores on a working set, and give every cell its scores and every gene its loadings in one pass."""
    if min(counts := count_markers(problem)) < MIN_MARKERS:
        raise CcremoverError(
            f'`method="phase"` needs {MIN_MARKERS} markers of S and {MIN_MARKERS} of G2/M among the flagged genes that '
            f"vary, and there are {counts[0]} and {counts[1]}. Pass all genes, flagged by "
            '`ccr.annotation.mark_cell_cycle_genes`, or for any other gene set use `method="contrast"`.'
        )
    sample = take(problem, rng)
    t, rich = evidence(sample, rng), enriched(sample)
    carriers = float(agreement(rich).max()) ** 2
    if problem.free_cells < MANY_CELLS and carriers < min(options.cutoff**2, problem.free_cells / 8):
        t = min(t, np.sqrt(carriers))
    names, features, locator = ["S", "G2M"], None, None
    if found := t >= options.cutoff:
        locator = learn_locator(problem, sample) if options.keep_cycling else None
        kept = _kept(locator.read(sample.z, sample.batches) if locator else None, len(sample.z))
        most = min(options.n_comps, 2 + int(carriers / 2))
        features = learn_features(rich, find_states(sample, rng), kept, most, rng)
        names = (["S-G2M"] if locator else names)[: features.n_plain]
        names += [f"CC{i + 1}" for i in range(len(names), features.mix.shape[1] - features.n_guards)]
    projection, scaling = features.projection if features else sample.markers, sample.scaling
    del sample, rich  # Their memory is needed for the scores of all cells.

    def score(block: Block, batches: Array) -> Array:
        projected = scaling.times(block, batches, projection)
        if features is None:
            return projected
        return features(projected, batches, _kept(locator(block, batches) if locator else None, len(batches)))

    k, n_guards = len(names), features.n_guards if features else 0
    scores, loadings, gram = sweep(problem, score, k + n_guards)
    # Gram and Schmidt's order puts the guards first, and then the plane. The ridge is for markers that vary as one.
    order = np.roll(np.arange(len(gram)), n_guards)
    root = np.linalg.cholesky(gram[np.ix_(order, order)] + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    mix = np.linalg.inv(root).T[np.argsort(order), n_guards:]
    mix *= np.where([name.startswith("CC") for name in names], signs(problem, problem.correlations(loadings @ mix)), 1)
    scores, loadings, n_removed = _mixed_in_place(scores, mix), loadings @ mix, k if found else 0
    tested = Round(loadings, np.full(len(names), t), np.full(len(names), found))
    stats = statistics(problem, [tested], loadings[:, :n_removed])
    return Result(scores[:, :n_removed], loadings[:, :n_removed], names[:n_removed], stats, converged=True)


def _mixed_in_place(scores: Array, mix: Array) -> Array:
    """Return `scores @ mix` in the memory of the scores, which can be most of what there is."""
    out = scores.reshape(-1)[: len(scores) * mix.shape[1]].reshape(len(scores), -1)
    for rows in row_slices(*scores.shape):
        out[rows] = scores[rows] @ mix
    return out


def audit(_: Problem, options: Options, result: Result) -> Iterator[Finding]:
    """Say when nothing was found."""
    if not result.names:
        yield Finding(
            f"no cells were found to divide, or too few, so nothing was removed: {near_miss(result, options)}", "notice"
        )


METHOD = Method(fit, default_n_comps, audit, matches_expression=False, can_keep_cycling=True)
