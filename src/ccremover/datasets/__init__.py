"""Simulated and public data sets."""

from ._public import lung_lines, progenitors, t_helper
from ._simulate import simulate_counts, simulate_paper

__all__ = ["lung_lines", "progenitors", "simulate_counts", "simulate_paper", "t_helper"]
