"""Measure how far the cycle shapes an embedding: its neighbourhoods, and the separation of groups in it."""

from dataclasses import dataclass

import numpy as np
from sklearn.cluster import kmeans_plusplus
from sklearn.metrics import pairwise_distances_argmin
from sklearn.neighbors import NearestNeighbors

from ..._types import Array
from ..graph import N_NEIGHBORS, neighbors
from ..measures import within_groups

# Fewer dimensions, as in a UMAP, cannot hold the cycle's directions apart from the others.
MIN_DIMENSIONS = 8
CELLS_PER_STATE, MAX_STATES, STEPS = 25, 100, 10
# Cells in S and G2/M count this much in placing a state, so that states do not follow the cycle.
DIVIDING_WEIGHT = 0.1
RIDGE = 3
# A direction is the cycle's if it is at least this strong beside the first.
MIN_STRENGTH = 0.15
# The conditions for a driven group, in the order in which docs/cycle_model.md gives them.
MIN_CELLS, APART, SORTED, LOST, OTHER_PHASE, OF_DISTANCE = 10, 0.2, 0.05, 0.05, 0.25, 2 / 3
# In a smaller group, neighbours share a phase more by chance.
ENOUGH_CELLS = 100


@dataclass(frozen=True)
class Influence:
    """For each cell, the share of its neighbours that it owes to phase. For each group, whether the cycle drives it."""

    excess: Array
    driven: Array


def measure(embedding: Array, rich: Array, phases: Array, features: Array, groups: Array) -> Influence:
    """Judge an embedding. `rich` is the same or, if that has few dimensions, one of the same cells that has enough."""
    states = _states(rich, features, np.where(phases == 0, 1, DIVIDING_WEIGHT))
    near = neighbors(embedding)
    counts = np.zeros((states.max() + 1, 3))
    np.add.at(counts, (states, phases), 1)
    others = counts[states].sum(axis=1) - 1
    by_chance = (counts[states, phases] - 1) / np.maximum(others, 1)
    excess = np.where(others > 0, (phases[near] == phases[:, None]).mean(axis=1) - by_chance, 0)

    sizes = np.bincount(groups)
    if len(sizes) == 1:
        return Influence(excess, np.zeros(1, bool))
    free = _without_cycle(rich, features, states * len(sizes) + groups)

    def purity(nearest: Array) -> Array:
        return np.bincount(groups, (groups[nearest] == groups[:, None]).mean(axis=1)) / sizes

    share = (sizes - 1) / (len(groups) - 1)
    before = purity(near) if rich is embedding else np.minimum(purity(near), purity(neighbors(rich)))
    most = np.minimum((sizes - 1) / near.shape[1], 1)
    driven = (sizes >= MIN_CELLS) & (before - share >= APART * (most - share))
    driven &= np.bincount(groups, excess) / sizes >= SORTED * np.sqrt(np.maximum(ENOUGH_CELLS / sizes, 1))
    driven &= before - purity(neighbors(free)) >= LOST * (before - share)
    for group in np.flatnonzero(driven):
        driven[group] = _differs_by_cycle(groups == group, rich, free, phases)
    return Influence(excess, driven)


def _slopes(features: Array, values: Array) -> Array:
    return np.linalg.solve(features.T @ features + RIDGE * np.eye(features.shape[1]), features.T @ values)


def _states(embedding: Array, features: Array, weights: Array) -> Array:
    """Run k-means on the embedding less the cycle, whose slopes are estimated within the states at each step."""
    rest = embedding - features @ _slopes(features - features.mean(axis=0), embedding)
    k = int(np.clip(len(embedding) // CELLS_PER_STATE, 1, MAX_STATES))
    centers = kmeans_plusplus(rest, k, sample_weight=weights, random_state=0)[0]
    for _ in range(STEPS):
        states = np.unique(pairwise_distances_argmin(rest, centers), return_inverse=True)[1]
        rest = embedding - features @ _slopes(within_groups(features, states), embedding)
        member = np.eye(states.max() + 1)[states] * weights[:, None]
        centers = member.T @ rest / member.sum(axis=0)[:, None]
    return states


def _without_cycle(embedding: Array, features: Array, alike: Array) -> Array:
    """Take out the directions in which like cells differ by phase. Their slopes alone are too low, from noise."""
    local = within_groups(features, alike)
    slopes = _slopes(local, embedding)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(local, mode="r") @ slopes, full_matrices=False)
    directions = directions[strengths > MIN_STRENGTH * strengths[0]][: embedding.shape[1] // 4]
    rest = embedding - features @ slopes
    return np.asarray(rest - rest @ directions.T @ directions)


def _differs_by_cycle(inside: Array, embedding: Array, free: Array, phases: Array) -> bool:
    """Compare a group with its counterparts: the cells outside it that are nearest once the cycle is out."""
    outside = np.flatnonzero(~inside)
    search = NearestNeighbors(n_neighbors=min(N_NEIGHBORS, len(outside))).fit(free[outside])
    weights = np.bincount(outside[search.kneighbors(free[inside], return_distance=False).ravel()], None, len(free))
    contrast = inside / inside.sum() - weights / weights.sum()
    in_other_phase = np.abs(np.bincount(phases, contrast)).sum() / 2
    before, after = (np.sum((contrast @ points) ** 2) for points in (embedding, free))
    return bool(in_other_phase >= OTHER_PHASE and after < (1 - OF_DISTANCE) * before)
