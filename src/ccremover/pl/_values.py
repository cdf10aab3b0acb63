"""The gene names that plots show."""

from anndata import AnnData

from .._front.selection import gene_labels
from .._genes.names import parse, resolve
from .._types import Array
from ._style import literal


def readable_names(adata: AnnData, genes: Array, gene_symbols: str | None) -> list[str]:
    """Name some genes, with the bundled symbol in place of an Ensembl id where there is one."""
    labels = gene_labels(adata, gene_symbols)[genes]
    names = parse(labels.tolist())
    known = zip(labels, names, resolve(names, None), strict=True)
    return [gene.symbol if gene and name.kind == "Ensembl ids" else literal(label) for label, name, gene in known]
