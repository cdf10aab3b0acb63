"""Flag cell-cycle genes, from the bundled tables or a list of your own."""

from ._mark import mark_cell_cycle_genes

__all__ = ["mark_cell_cycle_genes"]
