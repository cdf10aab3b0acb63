"""Plots of a fit, and of the data before and after it."""

from ._cells import embedding, scores
from ._fit import components, loadings
from ._genes import densities, heatmap

__all__ = ["components", "densities", "embedding", "heatmap", "loadings", "scores"]
