"""Notice that the input was changed after the fit, also in a subset and after renaming or reordering."""

from typing import Any

import numpy as np

from .._linalg.moments import Moments
from .._types import Array


def _tokens(records: Array, factor: Array) -> Array:
    """Join each row's checksum to its factor row, so that the two must stay together."""
    bits = np.ascontiguousarray(factor, dtype=np.float32).view(np.uint32).sum(axis=1, dtype=np.uint64)
    return np.asarray(records["checksum"] + bits)


def _range(moments: Moments) -> Array:
    return np.array([moments.low, moments.smallest, moments.high], np.float32)


def take(moments: Moments, scores: Array, loadings: Array) -> dict[str, Array]:
    """Record a checksum for each cell and each gene, and the range of the values."""
    return {
        "cells": _tokens(moments.rows, scores),
        "genes": _tokens(moments.columns, loadings),
        "range": _range(moments),
    }


def matches(stored: Any, moments: Moments, scores: Array, loadings: Array) -> bool:
    """Tell whether these values are the fitted ones. With only some cells and some genes, just the range can tell."""
    cells, genes = np.asarray(stored["cells"]), np.asarray(stored["genes"])
    all_cells, all_genes = len(scores) == len(cells), len(loadings) == len(genes)
    if all_cells or all_genes:
        genes_hold = not all_cells or np.isin(_tokens(moments.columns, loadings), genes).all()
        return bool(genes_hold and (not all_genes or np.isin(_tokens(moments.rows, scores), cells).all()))
    (low, smallest, high), now = np.asarray(stored["range"]), _range(moments)
    return bool(now[0] >= low and now[1] >= smallest and now[2] <= high)


def are_of_one_fit(stored: Any, scores: Array, loadings: Array) -> bool:
    """Tell whether the factors can be some of the fitted ones, whose scores are orthonormal."""
    if not (np.isfinite(scores).all() and np.isfinite(loadings).all()):
        return False
    return bool(((np.unique(scores, axis=0) ** 2).sum(axis=0) < 1 + 1e-3).all())
