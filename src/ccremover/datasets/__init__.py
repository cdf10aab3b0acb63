"""Simulated and public data sets."""

from ._public import lung_lines, t_helper
from ._simulate import simulate_counts, simulate_paper

__all__ = ["lung_lines", "simulate_counts", "simulate_paper", "t_helper"]
