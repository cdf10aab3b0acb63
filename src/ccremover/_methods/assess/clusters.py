"""Clusters that are made for the check alone, so that it sees a cell type which the fit has missed."""

import numpy as np

from ..._types import Array
from ..cycle.groups import find_groups
from .settings import SETTINGS


def cluster(points: Array, cells: Array) -> list[Array]:
    """Run k-means on the rows of a mask in cells x dimensions points. Returns the row numbers of each cluster."""
    rows = np.flatnonzero(cells)
    if len(rows) < SETTINGS.min_cells or not points.size:
        return []
    n_clusters = min(len(rows) // (2 * SETTINGS.min_cells), SETTINGS.max_clusters)
    centers = find_groups(points[rows], np.ones(len(rows)), n_clusters)
    return split(rows, centers(points[rows]).argmax(axis=1))


def split(rows: Array, labels: Array) -> list[Array]:
    """Split row numbers by their integer labels, and leave out the groups that are too small to judge."""
    large_enough = np.flatnonzero(np.bincount(labels) >= SETTINGS.min_cells)
    return [rows[labels == label] for label in large_enough]
