"""Test whether any cells divide, by whether the markers of each phase rise and fall together."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._linalg import dense
from ..._types import Array
from ..measures import within_groups
from .sample import Sample, outliers

N_DRAWS = 4000
CONTROLS_PER_MARKER = 3


def beyond_depth(sample: Sample, genes: Array) -> Array:
    """Return some genes' z-scores without what depth predicts, each cell times the root of its weight."""
    design = within_groups(np.column_stack([sample.depth, sample.depth**2]), sample.batches)
    root = np.sqrt(sample.weights)[:, None]
    design = np.column_stack([root, design * root])
    basis = (design @ dense.whitener(design, 1e-6 * np.sqrt(len(root)))).astype(np.float32)
    z = np.concatenate(dense.by_parts(lambda rows: sample.z[rows].take(genes, axis=1), len(root)))
    z *= root.astype(np.float32)
    z -= basis @ (basis.T @ z)
    return np.asarray(z)


def evidence(sample: Sample, rng: np.random.Generator) -> float:
    """Return t of the summed covariances within each phase's markers, the lower of those against two nulls.

    Cell types move markers up or down at random, so flipping signs gives their null, with no need of control genes.
    Sets of control genes, where there are enough, give that of whatever moves all genes of like expression.
    """
    t = _evidence(sample, rng, [slice(None)])
    if not sample.for_rare:
        return t
    # Among many resting cells, a few that divide are lost. Each phase's markers are also judged in the cells that
    # stand out in the other's, since cells that were chosen on the markers themselves would agree by that alone.
    return max(t, _evidence(sample, rng, list(outliers(sample)[1].T[::-1])) - 1)


def _evidence(sample: Sample, rng: np.random.Generator, cells: Sequence[Array | slice]) -> float:
    """Judge both phases in the same cells, or each in its own."""
    is_marker = sample.is_marker
    genes = np.concatenate([np.flatnonzero(is_marker), np.flatnonzero(sample.matched)])
    z, m = beyond_depth(sample, genes), int(is_marker.sum())
    covariance = np.array([dense.cross_products(z[rows]) for rows in cells]) * (1 - np.eye(len(genes)))
    phase = sample.markers[is_marker].argmax(axis=1)
    within = np.where(phase == 0, covariance[0, :m, :m], covariance[-1, :m, :m]) * (phase[:, None] == phase)
    signs = rng.choice([-1.0, 1.0], (N_DRAWS, m))
    total, spread = within.sum(), np.sqrt(2 * np.sum(within**2)) + 1e-300
    # With few markers, many draws flip none against the others. Those do not count against them.
    beaten = np.sum((signs @ within * signs).sum(axis=1) > total + 1e-9 * spread)
    t = -special.ndtri((beaten + 0.5) / (N_DRAWS + 1)) if total > 0 else total / spread
    t = max(t, total / spread) if total > 0 and not beaten else t
    if len(genes) - m < CONTROLS_PER_MARKER * m:
        return float(t)
    sets = rng.random((N_DRAWS // 20, len(genes) - m)).argsort(axis=1)[:, :m]
    drawn = np.zeros((2, len(sets), len(genes)))
    drawn[phase, np.arange(len(sets))[:, None], m + sets] = 1
    null = (drawn @ covariance * drawn).sum(axis=(0, 2))
    return float(min(t, (total - null.mean()) / (null.std() + 1e-300) - 1))  # Less 1, as this null is skewed.


def agreement(sample: Sample) -> Array:
    """Return t over the cells for the markers of S and of G2/M. Squared, it is about the cells that show it."""
    ts = []
    for column in sample.markers.T:
        z = beyond_depth(sample, np.flatnonzero(column)).astype(np.float64)
        pairs = z.sum(axis=1) ** 2 - (z**2).sum(axis=1)
        ts.append(max(pairs.sum(), 0) / (np.linalg.norm(pairs) + 1e-300))
    return np.array(ts)
