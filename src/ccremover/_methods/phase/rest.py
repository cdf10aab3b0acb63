"""Part the cells in the plane into a tight group at rest, if there is one, and a wide cloud of dividing cells."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array

STEPS = 40
# Degrees of freedom of the two Student distributions.
REST_TAILS, CLOUD_TAILS = 10, 30
# The cloud's variance is at least 3 times the noise, and 1/12 of the squared distance of the cells that hold the
# variance. Otherwise, where few cells divide, it would shrink onto the skewed noise of the resting ones.
OVER_NOISE, OF_REACH = 3, 1 / 12
# Dividing cells pass close to rest, which lies within this many standard deviations of their centre.
MAX_DISTANCE = 2
# Beyond their noise, resting cells have at most this share of the cloud's variance.
MAX_SPREAD = 0.02
# Rest is not the upper end of either axis: it lies at most this many standard deviations above the centre.
MAX_HEIGHT = 0.5


@dataclass(frozen=True)
class Cells:
    """Positions around each batch's mean, with their noise, weights and batches."""

    position: Array
    noise: Array
    weights: Array
    batches: Array

    def by_batch(self, values: Array) -> Array:
        """Sum a value for each cell over the batches, with the weights."""
        return np.bincount(self.batches, self.weights * values)


@dataclass(frozen=True)
class Mixture:
    """The two groups, and for each batch its share at rest and the shift that lays it on the others."""

    center: Array
    cloud: Array
    rest: Array
    spread: Array
    resting: Array
    shifts: Array
    fit: float = -np.inf


def student(offset: Array, covariance: Array, tails: int) -> tuple[Array, Array]:
    """Return a bivariate Student density, up to a constant, and the weight that each point has in its estimate."""
    a, b, c, x, y = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1], offset[..., 0], offset[..., 1]
    determinant = a * c - b * b
    near = tails / (tails + (c * x * x - 2 * b * x * y + a * y * y) / determinant)
    return near ** (tails // 2 + 1) / np.sqrt(determinant), near * (1 + 2 / tails)


def find_rest(cells: Cells, batch_means: Array, typical_noise: Array) -> Mixture:
    """Fit from several starts, and keep a resting group only if it explains the cells clearly better."""
    n_batches = len(batch_means)
    low = np.array(
        [
            _quantile(cells.position[cells.batches == b], cells.weights[cells.batches == b], 0.1)
            for b in range(n_batches)
        ]
    )
    # Batches may differ in nothing but their share of dividing cells, or only by a shift, or in both.
    starts = [batch_means, 0 * low, low.mean(axis=0) - low][: 3 if n_batches > 1 else 1]
    best = _fit(cells, 0 * low, None, typical_noise)
    best = replace(best, fit=best.fit + 3 * np.log(len(cells.weights)))
    for shifts in starts:
        for share in (0.1, 0.5):
            start = _quantile(cells.position + shifts[cells.batches], cells.weights, share)
            found = _fit(cells, shifts, start, typical_noise)
            if (
                found.fit > best.fit
                and ((found.rest - found.center) / np.sqrt(np.diag(found.cloud))).max() < MAX_HEIGHT
            ):
                best = found
    return best


def _quantile(points: Array, weights: Array, share: float) -> Array:
    return np.asarray(np.quantile(points, share, axis=0, weights=weights, method="inverted_cdf"))


def _scatter(offset: Array, weights: Array) -> Array:
    return np.asarray((offset.T * weights) @ offset)


def _between(matrix: Array, unit: Array, low: float, high: float = np.inf) -> Array:
    """Bring a covariance between `low` and `high` times another, in every direction."""
    root = np.linalg.cholesky(unit)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
    return np.asarray(root @ (vectors * values.clip(low, high)) @ vectors.T @ root.T)


def _fit(cells: Cells, shifts: Array, start: Array | None, typical_noise: Array) -> Mixture:
    """Run expectation maximisation from a place of rest, or without one."""
    weights, noise, sizes = cells.weights, cells.noise, cells.by_batch(np.ones(len(cells.weights)))
    points = cells.position + shifts[cells.batches]
    center = weights @ points / weights.sum()
    total = _between(_scatter(points - center, weights) / weights.sum(), typical_noise, 1e-3)
    squares = ((points - center) @ np.linalg.inv(total) * (points - center)).sum(axis=1)
    floor = _between(total * OF_REACH * (weights @ squares**2) / (weights @ squares), typical_noise, OVER_NOISE)
    cloud, spread = _between(total, floor, 1), np.zeros((2, 2))
    rest, resting = (center, 0 * sizes) if start is None else (start, 0.3 + 0 * sizes)
    for _ in range(3 if start is None else STEPS):
        at_rest, robust = student(points - rest, noise + spread, REST_TAILS)
        at_rest *= resting[cells.batches]
        density = (
            at_rest + (1 - resting[cells.batches]) * student(points - center, noise + cloud, CLOUD_TAILS)[0] + 1e-300
        )
        at_rest /= density
        dividing = weights * (1 - at_rest) + 1e-12
        center = dividing @ points / dividing.sum()
        cloud = _between(
            (_scatter(points - center, dividing) - np.tensordot(dividing, noise, 1)) / dividing.sum(), floor, 1
        )
        if start is None:
            continue
        resting, pull = (cells.by_batch(at_rest) / sizes).clip(1e-4, 1 - 1e-4), weights * at_rest * robust + 1e-12
        rest = pull @ points / pull.sum()
        reach = (center - rest) / MAX_DISTANCE
        cloud = cloud + np.outer(reach, reach) * (1 - 1 / max(reach @ np.linalg.solve(cloud, reach), 1))
        excess = _scatter(points - rest, pull) - np.tensordot(weights * at_rest, noise, 1)
        spread = _between(excess / (weights @ at_rest + 1), cloud, 0, MAX_SPREAD)
        if len(sizes) > 1:
            # Each group draws a batch toward itself, the tighter one more.
            draw = (pull[:, None] / np.diag(typical_noise + spread), dividing[:, None] / np.diag(typical_noise + cloud))
            moves, masses = draw[0] * (rest - points) + draw[1] * (center - points), draw[0] + draw[1]
            step = [np.bincount(cells.batches, moves[:, j]) / np.bincount(cells.batches, masses[:, j]) for j in (0, 1)]
            shifts = shifts + np.column_stack(step)
            points = cells.position + shifts[cells.batches]
    return Mixture(center, cloud, rest, spread, resting, shifts, float(weights @ np.log(density)))
