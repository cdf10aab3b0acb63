"""Find the cell-cycle effect in single-cell RNA-seq data and remove it, keeping cell identity."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from ._errors import CcremoverError, CcremoverWarning

if TYPE_CHECKING:
    from . import annotation, baselines, datasets, get, pl, pp, tl

__version__ = version("ccremover")
__all__ = ["CcremoverError", "CcremoverWarning", "annotation", "baselines", "datasets", "get", "pl", "pp", "tl"]


def __getattr__(name: str) -> ModuleType:
    # Submodules load on first use, so that `ccremover --help` and Dask workers need not import scanpy.
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
