"""The cycle's plane: each cell's level of the S and of the G2/M markers, estimated from all flagged genes."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._linalg import dense
from ..._linalg.dense import times, transposed_times
from ..._types import Array
from .presence import agreement
from .sample import Sample

ROUNDS, STEPS = 3, 7
N_TRUSTED = 200
# A gene counts less for variance that follows the control genes' leading axes, such as cell type.
N_AXES, AXIS_PENALTY = 10, 5
# An axis stands this far above the noise. Its effect on the scores is chance up to this many times the expected square.
OVER_EDGE, CHANCE_MARGIN = 1.1, 3
# An axis this far above the noise begins to count as cell type. Weaker ones are often the cycle itself.
AS_TYPE = 2
# Keeps an axis that few flagged genes tell from being cancelled at a great cost in noise.
RIDGE = 0.3
# A cell's noise is measured on its own genes, and mixed with this share of the typical noise.
TYPICAL_SHARE = 0.3


@dataclass(frozen=True)
class Plane:
    """On the flagged genes, which come first, `position = z @ weights`, and `z` is about `position @ loadings.T`."""

    weights: Array
    loadings: Array
    typical_noise: Array = field(default_factory=lambda: np.zeros((2, 2)))

    def place(self, z: Array) -> tuple[Array, Array]:
        """Return positions, and their 2 x 2 covariances from how much each cell's genes disagree."""
        z, loadings = z[:, : len(self.weights)], self.loadings.T.astype(np.float32)
        pairs = (self.weights[:, :, None] * self.weights[:, None, :]).reshape(-1, 4).astype(np.float32)
        position = times(z, self.weights)

        def disagreement(rows: slice) -> Array:
            return np.asarray((z[rows] - position[rows].astype(np.float32) @ loadings) ** 2 @ pairs)

        own = np.concatenate(dense.by_parts(disagreement, len(z)), dtype=np.float64).reshape(-1, 2, 2)
        return position, (1 - TYPICAL_SHARE) * own + TYPICAL_SHARE * self.typical_noise


def learn_plane(sample: Sample) -> Plane:
    """Weigh the flagged genes by how closely they follow the markers."""
    means, markers = sample.means.astype(np.float32), sample.markers[sample.flagged]
    controls, z = (
        sample.z.compress(sample.matched, axis=1) - means[sample.matched],
        sample.z[:, : len(markers)] - means[sample.flagged],
    )
    for values in (controls, z):
        values *= sample.root.astype(np.float32)
    axes, as_type = _other_axes(controls, z, markers)
    weights = start = _without_chance(markers, z, axes)
    for _ in range(ROUNDS):
        weights = _without_chance(_reweighted(weights, markers, z, axes, as_type), z, axes)
    share = 1 - 2 / (agreement(sample) ** 2 + 2)  # Weights from one or two dividing cells would be noise.
    weights = share * weights + (1 - share) * start
    plane = Plane(weights, transposed_times(z, np.linalg.pinv(times(z, weights), rcond=1e-6).T))
    typical = np.median(plane.place(sample.z)[1], axis=0) / (1 - TYPICAL_SHARE)
    most = 0.9 * np.sqrt(np.diag(typical).prod())  # The medians of the entries need not make a covariance.
    typical[0, 1] = typical[1, 0] = np.clip(typical[0, 1], -most, most)
    return replace(plane, typical_noise=typical + 1e-6 * np.eye(2))


def _reweighted(weights: Array, markers: Array, z: Array, axes: Array, as_type: Array) -> Array:
    """Score the cells, and weigh each gene anew by its loadings. The columns of z have length 1 or less."""
    (n, p), variance = z.shape, np.einsum("ij,ij->j", z, z).astype(np.float64) + 1e-12
    values, vectors = np.linalg.eigh((scores := times(z, weights)).T @ scores)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))
    scores, seen = scores @ whiten, transposed_times(z, scores) @ whiten
    noise = np.maximum(variance - (seen**2).sum(axis=1), 0.1 * variance)
    # Within types, or the genes of one that divides more would pass for the cycle. Less each gene's own part.
    within = scores - axes * as_type @ (axes.T @ scores)
    loadings = (transposed_times(z, within) - weights @ whiten * noise[:, None]) @ np.linalg.pinv(scores.T @ within)
    explained = (loadings**2).sum(axis=1) / variance
    background = max(np.sort(explained)[-N_TRUSTED - 1] if p > N_TRUSTED else 0, 4 / n)
    others = np.linalg.qr(axes - scores @ (scores.T @ axes))[0]
    foreign = np.maximum((transposed_times(z, others) ** 2).sum(axis=1) - noise * others.shape[1] / n, 0)
    trust = (explained / (explained + background)) ** 2 / (np.maximum(noise, 0.3) + AXIS_PENALTY * foreign)
    trusted = loadings * trust[:, None]
    return np.asarray(trusted @ np.linalg.pinv(loadings.T @ trusted) @ loadings.T @ markers)


def _without_chance(weights: Array, z: Array, axes: Array) -> Array:
    """Make the weights blind to what cell types do to the scores by chance.

    A type that divides more moves the genes as the cycle does, and that stays. One that merely has some markers high
    and others low moves the scores no more than its scatter over the genes predicts, and that is cancelled.
    """
    scores, on_axes = times(z, weights), transposed_times(z, axes)
    effects = weights.T @ on_axes
    # Loadings within types, for the most part: an axis that is the cycle itself must not take them all.
    within = scores - 0.9 * axes @ effects.T
    loadings = transposed_times(z, within) @ np.linalg.pinv(scores.T @ within)
    scatter = on_axes - loadings @ effects
    chance = ((weights**2).T @ scatter**2).sum(axis=0)
    artefacts = effects * np.minimum(CHANCE_MARGIN * chance / ((effects**2).sum(axis=0) + 1e-300), 1)
    scatter -= loadings @ np.linalg.lstsq(loadings, scatter, rcond=1e-8)[0]
    tells_axes = scatter @ np.linalg.inv(scatter.T @ scatter + RIDGE * np.eye(axes.shape[1]))
    return np.asarray(weights - tells_axes @ artefacts.T)


def _other_axes(controls: Array, z: Array, markers: Array) -> tuple[Array, Array]:
    """Return the control genes' axes, and those on which flagged genes vary otherwise than the cycle has them."""
    axes, as_type = _leading_axes(controls)
    response = np.linalg.qr(transposed_times(z, times(z, markers)))[0]
    along, on_axes = times(z, response), transposed_times(z, axes)
    left, right = np.hstack([along - axes @ (axes.T @ along), axes]), np.hstack([response, on_axes])
    more, as_clone = _leading_axes(z - left.astype(np.float32) @ right.T.astype(np.float32))
    return np.hstack([axes, more]), np.append(as_type, as_clone)


def _leading_axes(z: Array) -> tuple[Array, Array]:
    """Return the axes that stand above the noise and, from 0 to 1, how far each counts as cell type."""
    k = min(N_AXES, len(z) // 20, z.shape[1] // 10)
    if not k:
        return np.zeros((len(z), 0)), np.zeros(0)
    values, directions = dense.leading(z, k, STEPS)
    edge = np.sqrt(np.einsum("ij,ij->i", z, z).sum(dtype=float) / z.size) * (
        np.sqrt(z.shape[0]) + np.sqrt(z.shape[1])
    )  # What noise reaches.
    clear = values > OVER_EDGE * edge
    axes = np.linalg.qr(times(z, directions[:, clear]))[0]
    return axes, (1 - (AS_TYPE * edge / values[clear]) ** 4).clip(0, 0.95)
