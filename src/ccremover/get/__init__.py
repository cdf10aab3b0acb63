"""Get values from a stored fit."""

from ._corrected import corrected

__all__ = ["corrected"]
