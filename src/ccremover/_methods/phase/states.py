"""Find the cells' states: soft groups that follow types and lineages, and not the cycle."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .algebra import SoftGroups, leading, products, slopes, whitener
from .sample import Sample

# A state for every 20 cells up to 16, and beyond that one for every 300.
CELLS_PER_STATE, USUAL_STATES, CELLS_PER_FURTHER, MAX_STATES, BLUR = 20, 16, 300, 64, 0.15
N_AXES, N_KEPT = 45, 12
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
        return self.groups(np.asarray(z @ self.axes, np.float64))


def without_shared_rise(weights: Array, steady: Array, sample: Sample) -> Array:
    """Change gene weights so that a rise of flagged genes at large, as in a clone or a large cell, scores nothing."""
    rise = sample.detected / sample.scaling.scale
    reference = rise * steady * np.where(sample.flagged, ~sample.is_marker, STAND_INS / (1 + np.sum(~sample.flagged)))
    return np.asarray(weights - np.outer(reference, rise @ weights) / (rise @ reference + 1e-300))


def marker_weights(sample: Sample) -> Array:
    """Return the genes' weights for a first score of S and of G2/M."""
    return without_shared_rise(sample.markers, np.ones(len(sample.markers)), sample)


def explained(sample: Sample, scores: Array, members: Array) -> tuple[Array, Array]:
    """Return the genes' loadings on some scores within states, and each gene's variance there."""
    members = members * sample.root
    basis, scores = members @ whitener(members, 1e-6), scores * sample.root
    scores = scores - basis @ (basis.T @ scores)
    both = sample.times(np.column_stack([basis, scores @ whitener(scores, 1e-6)]))
    between, loadings = np.split(both, [basis.shape[1]], axis=1)
    return loadings, np.maximum(sample.variance - (between**2).sum(axis=1), 1e-6 * sample.variance + 1e-12)


def find_states(sample: Sample, rng: np.random.Generator) -> States:
    """Group the cells on the variable control genes, and then again on all genes that prove not to be periodic."""
    weights = marker_weights(sample)
    scores = sample.score(weights)
    k = max(min(len(scores) // CELLS_PER_STATE, USUAL_STATES), min(sample.n_cells // CELLS_PER_FURTHER, MAX_STATES), 1)

    def group(emphasis: Array, placing: Array, steady: Array) -> States:
        axes = _identity_axes(sample, emphasis * sample.scaling.scale, weights, max(k - USUAL_STATES, 0))
        axes = axes.astype(np.float32)
        return States(axes, SoftGroups(np.asarray(sample.z @ axes, float), placing, k, BLUR, rng), steady)

    placing = sample.weights * np.where(scores @ (1 / (scores.std(axis=0) + 1e-12)) > 0, DIVIDING_WEIGHT, 1)
    # Among few states, a type that all divides must first be seen whole. Of many, dividing cells would take too many.
    first = group(sample.variable, placing if k > USUAL_STATES else sample.weights, np.zeros(0))
    steady = _steadiness(sample, scores, first(sample.z))
    return group(np.sqrt(steady) * (sample.variable | sample.flagged), placing, steady)


def _steadiness(sample: Sample, scores: Array, members: Array) -> Array:
    """Judge each gene by the share of its variance that the scores explain, with one slope or one for each state."""
    common, variance = explained(sample, scores, members)
    local = explained(sample, products(members, scores), members)[0]
    by_chance = (local.shape[1] + 3 * np.sqrt(2 * local.shape[1])) * np.sum(sample.root**4)
    share = np.maximum((common**2).sum(axis=1) / variance, (local**2).sum(axis=1) / variance - by_chance)
    return np.asarray(
        ~sample.is_marker / (1 + (share / (AS_PERIODIC * np.median(share[sample.is_marker]) + 1e-12)) ** 2)
    )


def _identity_axes(sample: Sample, emphasis: Array, weights: Array, more: int) -> Array:
    """Return gene weights for the principal components, less the part of the markers' scores that is not identity."""
    genes = np.flatnonzero(emphasis)
    values = sample.z[:, genes] * emphasis[genes].astype(np.float32)
    values *= sample.root.astype(np.float32)
    strengths, directions = leading(values, min(N_AXES + more, len(values) // 3, len(genes) // 3))
    directions, strengths = (x[..., strengths > 1e-4 * strengths.max(initial=0)] for x in (directions, strengths))
    axes = np.zeros((len(emphasis), len(strengths)))
    if not len(strengths):
        return axes
    axes[genes] = directions * emphasis[genes, None]
    unit = sample.score(axes / strengths) * sample.root
    noise = np.maximum(np.einsum("ij,ij->j", values, values) - directions**2 @ strengths**2, 1e-12)
    n_genes = noise.sum() ** 2 / (noise @ noise)
    edge = np.sqrt(noise.sum() / n_genes) * (1 + np.sqrt(n_genes / len(values)))

    # The cycle's effect is read mostly from the weak components, since the strong ones are also types that divide more.
    cycle = sample.score(weights) * sample.root
    seen, precision = unit.T @ cycle @ whitener(cycle, 1e-6), strengths[:, None] ** -2
    ridge = precision.sum() / len(values) * np.eye(seen.shape[1])
    effect = np.linalg.solve(seen.T @ (precision * seen) + ridge, (precision * seen).T * strengths)
    identity, left, _ = np.linalg.svd(np.diag(strengths) - seen @ effect)
    as_identity = left**4 / (left**4 + (AS_IDENTITY * edge) ** 4)
    spared = weights - axes / strengths @ (identity * as_identity) @ identity.T @ unit.T @ cycle
    axes -= spared @ slopes(sample.score(spared) * sample.root, unit * strengths)
    turn = np.linalg.svd(sample.score(axes) * sample.root, full_matrices=False)[2]
    return np.asarray(axes @ turn[: N_KEPT + more].T)
