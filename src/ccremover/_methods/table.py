"""The methods by name."""

from . import contrast, paper
from .phase import removal

METHODS = {"paper": paper.METHOD, "contrast": contrast.METHOD, "phase": removal.METHOD}
