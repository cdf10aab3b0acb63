"""The methods by name."""

from . import contrast, paper

METHODS = {"paper": paper.METHOD, "contrast": contrast.METHOD}
