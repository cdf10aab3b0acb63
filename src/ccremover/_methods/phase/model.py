"""Learn the cycle on a working set, and apply it to every cell and gene in one pass."""

from dataclasses import dataclass

import numpy as np

from ..._linalg import dense
from ..._linalg.blocks import Block
from ..._runtime.progress import stage
from ..._types import Array
from ..measures import within_groups
from ..problem import Problem
from .algebra import slopes
from .dial import REST_ANGLE, Dial, Reading
from .drawing import MIN_MARKERS, count_markers, take
from .plane import Plane, learn_plane
from .presence import evidence
from .rest import Cells, find_rest
from .sample import Sample, enriched
from .scaling import Scaling
from .states import find_states
from .sweep import read_all, sweep

CUTOFF = 3


@dataclass(frozen=True)
class Locator:
    """What places a cell in the cycle."""

    plane: Plane
    dial: Dial
    scaling: Scaling

    def read(self, z: Array, batches: Array) -> Reading:
        """Place some cells by their z-scores."""
        position, noise = self.plane.place(z)

        def read_part(rows: slice) -> Array:
            return np.column_stack(self.dial.read(position[rows], noise[rows], batches[rows]))

        return Reading.of(np.vstack(dense.by_parts(read_part, len(z))))

    def __call__(self, block: Block, batches: Array) -> Reading:
        """Place some cells by their values."""
        return self.read(self.scaling.apply(block, batches), batches)


@dataclass(frozen=True)
class Placement:
    """Every cell's place in the cycle, and every gene's peak and explained share."""

    has_cycle: bool
    plane: Array
    probabilities: Array
    angle: Array
    activity: Array
    peak: Array
    r2: Array

    @classmethod
    def at_rest(cls, n: int, p: int) -> "Placement":
        """Say that nothing divides."""
        in_g1 = np.tile([1.0, 0, 0], (n, 1))
        return cls(False, np.zeros((n, 2)), in_g1, np.full(n, REST_ANGLE), np.zeros(n), np.full(p, np.nan), np.zeros(p))


def learn_locator(problem: Problem, sample: Sample) -> Locator:
    """Find the plane, the resting cells in it, and how the others are spread round it."""
    stage("learning the cycle")
    plane = learn_plane(sample := enriched(sample))
    cells, scaling = Cells(*plane.place(sample.z), sample.weights, sample.batches), sample.scaling[sample.flagged]
    batch_means = (scaling.means - problem.moments.mean[scaling.genes]) / scaling.scale @ plane.weights
    return Locator(plane, Dial.learn(find_rest(cells, batch_means, plane.typical_noise), cells), scaling)


def _predictors(reading: Reading) -> Array:
    return np.column_stack([reading.direction, reading.dividing])


def place(problem: Problem, rng: np.random.Generator, *, with_genes: bool = True) -> Placement:
    """Read every cell, and regress every gene on the cells' direction and chance of dividing, within their states."""
    moments, at_rest = problem.moments, Placement.at_rest(*problem.data.matrix.shape)
    if min(count_markers(problem)) < MIN_MARKERS or evidence(sample := take(problem, rng), rng) < CUTOFF:
        return at_rest
    locator = learn_locator(problem, sample)
    if not with_genes:
        rows = read_all(problem, lambda block, batches: np.column_stack(locator(block, batches)))
        return _placed(rows, at_rest.peak, at_rest.r2)
    states = find_states(sample, rng)
    learned = states(sample.z), _predictors(locator.read(sample.z, sample.batches))
    means = slopes(*(within_groups(values, sample.batches, sample.weights) * sample.root for values in learned))

    scaling = sample.scaling

    def read(block: Block, batches: Array) -> Array:
        reading, members = locator(block, batches), states.groups(scaling.times(block, batches, states.axes))
        return np.column_stack([_predictors(reading) - members @ means, *reading])

    rows, products, gram = sweep(problem, read, 3)
    effects = products @ np.linalg.pinv(gram, rcond=1e-8, hermitian=True)
    varies = moments.norm > 0
    r2 = (effects * products).sum(axis=1) / np.where(varies, moments.norm**2, np.inf)
    by_chance = min(3 / max(problem.free_cells - 1, 1), 0.99)
    peak = np.where(varies, np.arctan2(effects[:, 1], effects[:, 0]) % (2 * np.pi), np.nan)
    r2 = ((r2 - by_chance) / (1 - by_chance)).clip(0, 1)
    return _placed(rows[:, 3:], peak, r2)


def _placed(rows: Array, peak: Array, r2: Array) -> Placement:
    reading = Reading.of(rows)
    return Placement(True, reading.plane, reading.probabilities, reading.angle, reading.activity, peak, r2)


def assign_states(problem: Problem, rng: np.random.Generator) -> Array:
    """Return each cell's nearest state. Without markers or control genes, all are in one."""
    if min(count_markers(problem)) < MIN_MARKERS or not problem.control.any():
        return np.zeros(problem.moments.n, np.intp)
    sample = take(problem, rng)
    states, scaling = find_states(sample, rng), sample.scaling

    def nearest(block: Block, batches: Array) -> Array:
        return np.asarray(states.groups(scaling.times(block, batches, states.axes)).argmax(axis=1, keepdims=True))

    return read_all(problem, nearest)[:, 0]
