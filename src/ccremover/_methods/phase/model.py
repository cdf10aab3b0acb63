"""Learn the cycle on a working set, and apply it to every cell and gene in one pass."""

from dataclasses import dataclass

import numpy as np

from ..._linalg.blocks import Block, both_products
from ..._linalg.matrix import Partial, row_slices
from ..._types import Array
from ..measures import within_groups
from ..problem import Problem
from .dial import REST_ANGLE, Dial, Reading
from .plane import Plane, learn_plane
from .presence import has_cycle
from .rest import Cells, find_rest
from .sample import take

MIN_MARKERS = 3


@dataclass(frozen=True)
class Model:
    """What places a cell in the cycle."""

    plane: Plane
    dial: Dial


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


def learn(problem: Problem, rng: np.random.Generator) -> Model | None:
    """Return the model, or None if the markers show no cycle."""
    if min((problem.markers & (problem.phases == phase)).sum() for phase in ("S", "G2M")) < MIN_MARKERS:
        return None
    sample = take(problem, rng)
    if not has_cycle(sample, rng):
        return None
    plane, genes = learn_plane(sample)
    cells = Cells(*plane.place(sample.z[:, genes]), sample.weights, sample.batches)
    scaling = plane.scaling
    batch_means = (scaling.means - problem.moments.mean[scaling.genes]) / scaling.scale @ plane.weights
    return Model(plane, Dial.learn(find_rest(cells, batch_means, plane.typical_noise), cells))


def _features(reading: Reading) -> Array:
    return np.column_stack([reading.direction, reading.dividing])


def _place(block: Block, model: Model, batches: Array) -> Partial:
    """Return the cells' readings side by side, and the genes' products with their features."""
    parts = []
    for rows in row_slices(block.shape[0], 4000):  # A few cells at a time are dense.
        z = model.plane.scaling.apply(block[rows], batches[rows])
        parts.append(model.dial.read(*model.plane.place(z), batches[rows]))
    reading = Reading(*map(np.concatenate, zip(*parts, strict=True)))
    products = both_products(block, np.zeros((block.shape[1], 3)), _features(reading))
    return Partial(products.copy(), np.column_stack(reading))


def place(problem: Problem, model: Model | None) -> Placement:
    """Read every cell, and regress every gene on the cells' direction and chance of dividing, within batches."""
    moments = problem.moments
    if model is None:
        return Placement.at_rest(*problem.data.matrix.shape)
    products, rows = problem.data.matrix.reduce(_place, model, moments.groups)
    reading = Reading(rows[:, :2], rows[:, 2:5], rows[:, 5], rows[:, 6:8], rows[:, 8])
    features = _features(reading)
    products -= problem.data.offsets.T @ problem.data.design.transposed(features)
    centered = within_groups(features, moments.groups)
    slopes = products @ np.linalg.pinv(centered.T @ centered, rcond=1e-8, hermitian=True)
    varies = moments.norm > 0
    r2 = (slopes * products).sum(axis=1) / np.where(varies, moments.norm**2, np.inf)
    by_chance = min(3 / max(problem.free_cells - 1, 1), 0.99)
    peak = np.where(varies, np.arctan2(slopes[:, 1], slopes[:, 0]) % (2 * np.pi), np.nan)
    r2 = ((r2 - by_chance) / (1 - by_chance)).clip(0, 1)
    return Placement(True, reading.plane, reading.probabilities, reading.angle, reading.activity, peak, r2)
