"""Tools: measure whether a correction worked."""

from ._evaluate import evaluate

__all__ = ["evaluate"]
