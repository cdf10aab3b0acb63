"""Measures of what a correction left, on cells x markers arrays from before and after it."""

import numpy as np
from scipy import sparse

from .._types import Array


def within_groups(values: Array, groups: Array, weights: Array | None = None) -> Array:
    """Subtract each group's means."""
    codes, weights = np.unique(groups, return_inverse=True)[1], np.ones(len(groups)) if weights is None else weights
    member = sparse.csr_array((weights, (codes, np.arange(len(codes)))))
    return np.asarray(values - (member @ values / np.bincount(codes, weights)[:, None])[codes])


def _fitted(design: Array, values: Array) -> Array:
    return np.asarray(design @ np.linalg.lstsq(design, values, rcond=1e-8)[0])


def beyond(values: Array, types: Array, depth: Array) -> Array:
    """Subtract each type's means, and what the columns of `depth` predict within types."""
    rest = within_groups(values, types)
    return np.asarray(rest - _fitted(within_groups(depth / np.maximum(depth.std(axis=0), 1e-30), types), rest))


def cycle_left(before: Array, after: Array, types: Array, depth: Array) -> float:
    """Return the share left of the markers' covariation within types and beyond the columns of `depth`.

    With C the covariances between distinct markers, this is `<C_before, C_after> / <C_before, C_before>`. The two
    sides of each product come from different halves of the cells, so that sampling noise adds nothing to them.
    It is NaN if the markers did not covary to begin with.
    """
    scale, pairs = np.maximum(before.std(axis=0), 1e-30), np.triu_indices(before.shape[1], 1)
    in_first = np.random.default_rng(0).permutation(len(before)) % 2 == 0

    def halves(values: Array) -> Array:
        rest = beyond(values / scale, types, depth)
        return np.array([(rest[cells].T @ rest[cells])[pairs] for cells in (in_first, ~in_first)])

    old, new = halves(before), halves(after)
    shared = old[0] * old[1]
    if shared.sum() <= 3 * np.linalg.norm(shared):  # Within three standard errors of 0.
        return np.nan
    return float(np.vdot(old, new[::-1]) / (2 * shared.sum()))


def phase_left(before: Array, after: Array, types: Array, phases: Array) -> float:
    """Return the share left of the sum of squares that the phase labels explain within types."""
    known = phases >= 0
    design = within_groups(np.eye(phases.max() + 1)[phases[known]], types[known])
    old, new = (np.sum(_fitted(design, values[known]) ** 2) for values in (before, after))
    return float(new / old) if old > 0 else np.nan
