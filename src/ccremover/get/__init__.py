"""Get values from a stored correction."""

from ._changed import changed_genes
from ._corrected import corrected

__all__ = ["changed_genes", "corrected"]
