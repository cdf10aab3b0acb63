"""Random draws of genes."""

import numpy as np

from .._types import Array


def bootstrap_counts(n_genes: int, n_boot: int, rng: np.random.Generator) -> Array:
    """Count how often each replicate draws each gene, with replacement."""
    counts = np.zeros((n_boot, n_genes), np.float32)
    bits = rng.integers(2**64, size=-(-counts.size // 2), dtype=np.uint64).view(np.uint32)
    for row, draws in zip(counts, bits[: counts.size].reshape(counts.shape), strict=True):
        row[:] = np.bincount(draws.astype(np.int64) * n_genes >> 32, minlength=n_genes)
    return counts


def stratified_sets(strata: Array, model: Array, n_sets: int, rng: np.random.Generator) -> Array:
    """Draw sets of distinct gene indices with as many genes in each stratum as the boolean mask `model` has."""
    order = np.lexsort((~model, strata))  # By stratum, and the model's genes first in each.
    slots = np.flatnonzero(model[order])
    ends = np.cumsum(np.bincount(strata))[strata[order[slots]]]
    sets = rng.integers(slots, ends, size=(n_sets, len(slots)))
    # The first steps of a Fisher-Yates shuffle in every stratum. Lists swap faster than arrays.
    genes, places = order.tolist(), slots.tolist()
    for row in sets:
        for slot, partner in zip(places, row.tolist(), strict=True):
            genes[slot], genes[partner] = genes[partner], genes[slot]
        row[:] = [genes[slot] for slot in places]
    return np.asarray(sets)
