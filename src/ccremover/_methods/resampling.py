"""Random draws of genes, compiled because they would otherwise take as long as the tests that use them."""

import numpy as np

from .._linalg.kernels import compiled
from .._types import Array


def bootstrap_counts(n_genes: int, n_boot: int, rng: np.random.Generator) -> Array:
    """Count how often each replicate draws each gene, with replacement."""
    counts = np.zeros((n_boot, n_genes), np.float32)
    bits = rng.integers(2**64, size=-(-counts.size // 2), dtype=np.uint64).view(np.uint32)
    _count(bits[: counts.size].reshape(counts.shape), counts)
    return counts


@compiled
def _count(bits: Array, counts: Array) -> None:
    n = np.uint64(bits.shape[1])
    for i in range(len(bits)):
        for value in bits[i]:
            counts[i, (np.uint64(value) * n) >> np.uint64(32)] += 1


def stratified_sets(strata: Array, model: Array, n_sets: int, rng: np.random.Generator) -> Array:
    """Draw sets of distinct gene indices with as many genes in each stratum as the boolean mask `model` has."""
    order = np.lexsort((~model, strata))  # By stratum, and the model's genes first in each.
    slots = np.flatnonzero(model[order])
    ends = np.cumsum(np.bincount(strata))[strata[order[slots]]]
    return _shuffle_into(order, slots, rng.integers(slots, ends, size=(n_sets, len(slots))))


@compiled
def _shuffle_into(order: Array, slots: Array, partners: Array) -> Array:
    """Run the first steps of a Fisher-Yates shuffle in every stratum."""
    sets = np.empty_like(partners)
    for i in range(len(partners)):
        for j, slot in enumerate(slots):
            order[slot], order[partners[i, j]] = order[partners[i, j]], order[slot]
            sets[i, j] = order[slot]
    return sets
