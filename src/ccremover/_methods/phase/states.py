"""Find the cells' states: soft groups that follow types and lineages, and not the cycle."""

from dataclasses import dataclass

import numpy as np

from ..._linalg import dense
from ..._linalg.dense import whitener
from ..._runtime.progress import stage
from ..._types import Array
from .algebra import SoftGroups, products, slopes
from .sample import Sample

# A state for every 20 cells up to 16, and beyond that one for every 300.
CELLS_PER_STATE, USUAL_STATES, CELLS_PER_FURTHER, MAX_STATES, BLUR = 20, 16, 300, 64, 0.15
N_AXES, N_KEPT = 45, 12
# Steps of the search for the axes. With many states each is dear, and they grow only with the cost of the passes.
MIN_STEPS, MAX_STEPS = 3, 9
# Cells with high markers count this much in placing a state, so that dividing cells get no states of their own.
# With less, a type in which all cells divide would get none either.
DIVIDING_WEIGHT = 0.12
# An axis counts half as identity if it stands this far above the noise.
AS_IDENTITY = 2
# A gene counts half as periodic if the cycle explains this share of what it does in a typical marker.
AS_PERIODIC = 0.35
# Where few flagged genes are steady, control genes stand in, with the weight of so many.
STAND_INS = 10


@dataclass(frozen=True)
class States:
    """`groups(z @ axes)` are a cell's memberships. `steady` is 1 for a gene that ignores the cycle, 0 for a marker."""

    axes: Array
    groups: SoftGroups
    steady: Array

    def __call__(self, z: Array) -> Array:
        """Return the memberships."""
        return self.groups(dense.times(z, self.axes))


def without_shared_rise(weights: Array, steady: Array, sample: Sample) -> Array:
    """Change gene weights so that a rise of flagged genes at large, as in a clone or a large cell, scores nothing."""
    rise = sample.detected / sample.scaling.scale
    reference = rise * steady * np.where(sample.flagged, ~sample.is_marker, STAND_INS / (1 + np.sum(~sample.flagged)))
    return np.asarray(weights - np.outer(reference, rise @ weights) / (rise @ reference + 1e-300))


def marker_weights(sample: Sample) -> Array:
    """Return the genes' weights for a first score of S and of G2/M."""
    return without_shared_rise(sample.markers, np.ones(len(sample.markers)), sample)


class Within:
    """Regressions within the states of a sample's cells."""

    def __init__(self, sample: Sample, members: Array) -> None:
        self._sample = sample
        self._basis = members * sample.root @ whitener(members * sample.root, 1e-6)
        between = (sample.times(self._basis) ** 2).sum(axis=1)
        self.variance: Array = np.maximum(sample.variance - between, 1e-6 * sample.variance + 1e-12)

    def loadings(self, scores: Array) -> Array:
        """Return the genes' loadings on some scores, once those are orthonormal."""
        scores = scores * self._sample.root
        scores -= self._basis @ (self._basis.T @ scores)
        return self._sample.times(scores @ whitener(scores, 1e-6))


def find_states(sample: Sample, rng: np.random.Generator) -> States:
    """Group the cells on the variable control genes, and then again on all genes that prove not to be periodic."""
    stage("grouping like cells")
    weights = marker_weights(sample)
    scores = sample.score(weights)
    k = max(min(len(scores) // CELLS_PER_STATE, USUAL_STATES), min(sample.n_cells // CELLS_PER_FURTHER, MAX_STATES), 1)

    def group(emphasis: Array, placing: Array, steady: Array) -> tuple[States, Array]:
        axes, points = _identity_axes(sample, emphasis * sample.scaling.scale, weights, max(k - USUAL_STATES, 0))
        blur = BLUR * N_KEPT / max(axes.shape[1], N_KEPT)  # Distances grow with the axes, but their noise does not.
        return States(axes, SoftGroups(points, placing, k, blur, rng), steady), points

    placing = sample.weights * np.where(scores @ (1 / (scores.std(axis=0) + 1e-12)) > 0, DIVIDING_WEIGHT, 1)
    # Among few states, a type that all divides must first be seen whole. Of many, dividing cells would take too many.
    first, points = group(sample.variable, placing if k > USUAL_STATES else sample.weights, np.zeros(0))
    steady = _steadiness(sample, scores, first.groups(points))
    return group(np.sqrt(steady) * (sample.variable | sample.flagged), placing, steady)[0]


def _steadiness(sample: Sample, scores: Array, members: Array) -> Array:
    """Judge each gene by the share of its variance that the scores explain, with one slope or one for each state."""
    within = Within(sample, members)
    common, local, variance = within.loadings(scores), within.loadings(products(members, scores)), within.variance
    by_chance = (local.shape[1] + 3 * np.sqrt(2 * local.shape[1])) * np.sum(sample.root**4)
    share = np.maximum((common**2).sum(axis=1) / variance, (local**2).sum(axis=1) / variance - by_chance)
    return np.asarray(
        ~sample.is_marker / (1 + (share / (AS_PERIODIC * np.median(share[sample.is_marker]) + 1e-12)) ** 2)
    )


def _identity_axes(sample: Sample, emphasis: Array, weights: Array, more: int) -> tuple[Array, Array]:
    """Return the genes' weights and the cells' places on principal components that lack the cycle.

    They lose the part of the markers' scores that is not identity.
    """
    used = np.flatnonzero(emphasis)
    n, genes = len(sample.z), slice(used.min(initial=len(emphasis)), used.max(initial=0) + 1)
    k = min(max(N_AXES, 2 * N_KEPT + more), n // 3, len(used) // 3)
    steps = int(np.clip(sample.n_cells / 20 / n, MIN_STEPS, MAX_STEPS)) if more else MAX_STEPS
    strengths, directions = dense.leading(sample.z[:, genes], k, steps, sample.root[:, 0], emphasis[genes])
    axes = np.zeros((len(emphasis), len(strengths)))
    if not len(strengths):
        return axes, np.zeros((n, 0))
    axes[genes] = directions * emphasis[genes, None]
    unit, cycle = np.hsplit(sample.score(np.hstack([axes / strengths, weights])) * sample.root, [len(strengths)])
    noise = np.maximum((sample.variance * emphasis**2)[genes] - directions**2 @ strengths**2, 1e-12)
    n_genes = noise.sum() ** 2 / (noise @ noise)
    edge = np.sqrt(noise.sum() / n_genes) * (1 + np.sqrt(n_genes / n))

    # The cycle's effect is read mostly from the weak components, since the strong ones are also types that divide more.
    seen, precision = unit.T @ cycle @ whitener(cycle, 1e-6), strengths[:, None] ** -2
    ridge = precision.sum() / n * np.eye(seen.shape[1])
    effect = np.linalg.solve(seen.T @ (precision * seen) + ridge, (precision * seen).T * strengths)
    identity, left, _ = np.linalg.svd(np.diag(strengths) - seen @ effect)
    as_identity = left**4 / (left**4 + (AS_IDENTITY * edge) ** 4)
    as_types = (identity * as_identity) @ identity.T @ unit.T @ cycle
    spared, components = cycle - unit @ as_types, unit * strengths
    taken = slopes(spared, components)
    components -= spared @ taken
    axes = axes - (weights - axes / strengths @ as_types) @ taken
    if more:
        # Spare states would go to cell size, which grows through the cycle. Many axes tell types apart without it.
        size = directions.T @ (sample.detected / sample.scaling.scale * emphasis)[genes]
        away = np.eye(len(size)) - min(more / USUAL_STATES, 1) * np.outer(size, size) / (size @ size + 1e-300)
        components, axes = components @ away, axes @ away
    turn = np.linalg.eigh(components.T @ components)[1][:, ::-1][:, : N_KEPT + more]
    return axes @ turn, components @ turn / sample.root + sample.means @ axes @ turn
