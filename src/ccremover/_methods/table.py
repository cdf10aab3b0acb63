"""The methods by name."""

from . import contrast, paper
from .phase import removal

METHODS = {method.name: method for method in (paper.METHOD, contrast.METHOD, removal.METHOD)}
