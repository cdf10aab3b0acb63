"""Tools: see the cycle, decide whether to remove it, and measure whether that worked."""

from ._diagnose import diagnose
from ._evaluate import evaluate
from ._phase import phase

__all__ = ["diagnose", "evaluate", "phase"]
