"""Plots of the cycle, of a fit, and of the data before and after it."""

from ._cells import embedding, scores
from ._fit import components, loadings
from ._genes import densities, heatmap
from ._phases import phase, phase_genes, phase_shares

__all__ = [
    "components",
    "densities",
    "embedding",
    "heatmap",
    "loadings",
    "phase",
    "phase_genes",
    "phase_shares",
    "scores",
]
