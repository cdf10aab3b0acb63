"""Test whether any cells divide, by whether the markers of each phase rise and fall together."""

import numpy as np

from ..._types import Array
from ..measures import within_groups
from .sample import Sample

N_DRAWS = 2000
P_VALUE, MIN_Z = 0.002, 4
CONTROLS_PER_MARKER = 3


def beyond_depth(sample: Sample, genes: Array) -> Array:
    """Return some genes' z-scores without what depth predicts, each cell times the root of its weight."""
    design = within_groups(np.column_stack([sample.depth, sample.depth**2]), sample.batches)
    root = np.sqrt(sample.weights)[:, None]
    design, z = np.column_stack([root, design * root]), sample.z[:, genes] * root
    return np.asarray(z - design @ np.linalg.lstsq(design, z, rcond=1e-8)[0])


def has_cycle(sample: Sample, rng: np.random.Generator) -> bool:
    """Compare the summed covariances within each phase's markers with two nulls.

    Cell types move markers up or down at random, so flipping signs gives their null, with no need of control genes.
    Sets of control genes, where there are enough, give that of whatever moves all genes of like expression.
    """
    is_marker = sample.markers.any(axis=1)
    genes = np.concatenate([np.flatnonzero(is_marker), np.flatnonzero(~sample.flagged)])
    z, m = beyond_depth(sample, genes).astype(np.float32), int(is_marker.sum())
    covariance = (z.T @ z).astype(np.float64)
    np.fill_diagonal(covariance, 0)
    phase = sample.markers[is_marker].argmax(axis=1)
    same = phase[:, None] == phase
    within = covariance[:m, :m] * same
    signs = rng.choice([-1.0, 1.0], (N_DRAWS, m))
    # With few markers, many draws flip none against the others. Those do not count against them.
    if np.mean((signs @ within * signs).sum(axis=1) > within.sum() + 1e-9 * np.abs(within).sum()) > P_VALUE:
        return False
    if len(genes) - m < CONTROLS_PER_MARKER * m:
        return bool(within.sum() > 0)
    sets = m + rng.random((N_DRAWS // 10, len(genes) - m)).argsort(axis=1)[:, :m]
    null = np.array([covariance[np.ix_(chosen, chosen)][same].sum() for chosen in sets])
    return bool(within.sum() > null.mean() + MIN_Z * null.std())
