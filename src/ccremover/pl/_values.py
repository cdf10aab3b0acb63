"""The matrices and the gene names that plots show."""

from collections.abc import Sequence

from anndata import AnnData

from .._front import access, slots
from .._front.selection import gene_labels
from .._genes.names import parse, resolve
from .._linalg.matrix import Matrix
from .._types import Array
from ._style import UNCORRECTED


def before_and_after(adata: AnnData, corrected: str | Sequence[str], layer: str | None) -> list[tuple[str, Matrix]]:
    """Return the uncorrected matrix and then each corrected one, with their titles."""
    access.check_adata(adata)
    names = slots.correction_names(corrected)
    source = access.get_matrix(adata, slots.input_layer(adata, names, layer))
    return [
        (UNCORRECTED, source),
        *((name, slots.corrected_matrix(adata, name, check_input=layer is None)) for name in names),
    ]


def readable_names(adata: AnnData, genes: Array, gene_symbols: str | None) -> list[str]:
    """Name some genes, with the bundled symbol in place of an Ensembl id where there is one."""
    labels = gene_labels(adata, gene_symbols)[genes]
    names = parse(labels)
    known = zip(labels, names, resolve(names, None), strict=True)
    return [gene.symbol if gene and name.kind == "Ensembl ids" else str(label) for label, name, gene in known]
