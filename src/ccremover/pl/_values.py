"""The matrices that a before-and-after plot compares."""

from collections.abc import Sequence

from anndata import AnnData

from .._front import access, slots
from .._linalg.matrix import Matrix
from ._style import UNCORRECTED


def before_and_after(adata: AnnData, corrected: str | Sequence[str], layer: str | None) -> list[tuple[str, Matrix]]:
    """Return the uncorrected matrix and then each corrected one, with their titles."""
    access.check_adata(adata)
    names = slots.correction_names(corrected)
    source = access.get_matrix(adata, slots.input_layer(adata, names, layer))
    return [(UNCORRECTED, source), *((name, slots.corrected_matrix(adata, name)) for name in names)]
