"""Methods to compare against."""

from ._sclvm import sclvm

__all__ = ["sclvm"]
