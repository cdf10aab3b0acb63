"""Flag the genes of an AnnData."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as log

from .._errors import CcremoverError, UnsupportedError, listing, warn
from .._front.access import check_writable, destination, get_column, get_mask
from .._front.options import check_choice, check_key
from .._genes.files import is_date, read_gene_list
from .._genes.names import Name, describe_matches, match_list, parse, resolve
from .._genes.tables import SPECIES, Gene
from .._types import Array

GeneSet: TypeAlias = str | PathLike[str] | Iterable[str | int]

DEFAULT_FLAG = "cell_cycle"
MIN_MATCHES = 5
_BARCODE = re.compile(r"[ACGT]{12,}")
_DATE_REMEDY = (
    "look like dates, which Excel makes of symbols such as SEPT2, and septins are cell-cycle genes. "
    "Restore the symbols (SEPTIN2 is safe), and import the column as text."
)


@dataclass(frozen=True)
class Annotation:
    """Each gene's flag, and its phase: "S", "G2M" or empty."""

    flags: Array
    phases: Array

    def write(self, adata: AnnData, key: str) -> None:
        """Store both columns."""
        adata.var[key] = self.flags
        adata.var[f"{key}_phase"] = pd.Categorical(self.phases, categories=pd.Index(["", "S", "G2M"], dtype=object))


def mark_cell_cycle_genes(
    adata: AnnData,
    *,
    gene_set: GeneSet = "go",
    species: Literal["human", "mouse"] | None = None,
    gene_symbols: str | None = None,
    key_added: str = DEFAULT_FLAG,
    copy: bool = False,
) -> AnnData | None:
    """Flag the cell-cycle genes, offline.

    Names may be symbols in any letter case, retired symbols, Ensembl ids or Entrez ids, with Cell Ranger's
    genome prefixes or the suffixes of `var_names_make_unique`.

    Parameters
    ----------
    adata
        Cells by genes.
    gene_set
        `"go"` for GO:0007049 with its descendants and the core markers, `"core"` for the 97 S and G2/M markers
        of Tirosh et al. 2016 alone, your own names, or the path of a list, CSV, TSV or GMT file of them.
    species
        The species of the data, detected by default. Leave it out for other species, with a list of your own.
    gene_symbols
        A column of `adata.var` that holds the names, instead of `var_names`.
    key_added
        The column to write.
    copy
        Return an annotated copy instead of writing to `adata`.

    Returns
    -------
    `None`, or the copy. Writes:

    `var[key_added]`
        Whether the gene is in the set.
    `var[key_added + "_phase"]`
        `"S"` or `"G2M"` for the flagged core markers, and otherwise `""`.

    Examples
    --------
    >>> import anndata, pandas, ccremover as ccr
    >>> names = ["Top2a", "Actb", "Mki67", "Pcna", "Fam64a", "Mcm2", "Alb"]
    >>> adata = anndata.AnnData(var=pandas.DataFrame(index=names))
    >>> ccr.annotation.mark_cell_cycle_genes(adata, gene_set="core")
    >>> list(adata.var["cell_cycle_phase"])
    ['G2M', '', 'G2M', 'S', 'G2M', 'S', '']
    """
    check_writable(adata, copy=copy)
    check_key("key_added", key_added)
    if gene_symbols in (key_added, f"{key_added}_phase"):
        raise CcremoverError(f"`key_added={key_added!r}` would overwrite the column of symbols. Choose another.")
    annotation = annotate(adata, gene_set, species, gene_symbols)
    adata = destination(adata, copy=copy)
    annotation.write(adata, key_added)
    return adata if copy else None


def annotate(
    adata: AnnData, gene_set: GeneSet = "go", species: str | None = None, gene_symbols: str | None = None
) -> Annotation:
    """Match and report, without writing."""
    check_choice("species", species, (*SPECIES, None))
    names = parse(_gene_names(adata, gene_symbols))
    genes = resolve(names, species)
    if isinstance(gene_set, str) and gene_set in {"go", "core"}:
        flags = np.array([gene is not None and bool(gene_set == "go" or gene.phase) for gene in genes], bool)
        if flags.sum() < MIN_MATCHES:
            raise CcremoverError(_too_few(adata, names, int(flags.sum()), species))
        if _are_positions(names):
            raise CcremoverError(
                f"The genes are only numbered ({listing(name.text for name in names[:3])}, ...), and those numbers "
                f"would pass for Entrez ids.{_hints(adata)} Set `var_names` to symbols or ids, or name their column "
                "with `ccr.annotation.mark_cell_cycle_genes(adata, gene_symbols=...)`."
            )
        source = f"{gene_set!r}, read as {describe_matches(names, genes)}"
    else:
        flags, source = _flag_listed(adata, names, genes, gene_set), "your list"
    if dates := [
        name.text for name in names if name.text[:1].isdecimal() and name.kind == "symbols" and is_date(name.text)
    ]:
        warn(f"{len(dates)} gene name(s) of the data ({listing(dates, 5)}) {_DATE_REMEDY}")
    log.info(f"flagged {flags.sum():,} of {len(flags):,} genes from {source}")
    return Annotation(flags, np.where(flags, _phases(genes), ""))


def flags_or_default(adata: AnnData, flag: str, gene_symbols: str | None = None) -> tuple[Array, Annotation | None]:
    """Return a column of flags. If the default column is absent, also return the annotation that stands in for it."""
    if not isinstance(flag, str):
        raise UnsupportedError("`flag` must be the name of a boolean column. Store the flags in adata.var first.")
    if flag == DEFAULT_FLAG and flag not in adata.var.columns:
        annotation = annotate(adata, gene_symbols=gene_symbols)
        return annotation.flags, annotation
    return get_mask(adata, flag, "flag"), None


def marker_phases(adata: AnnData, flag: str, flags: Array, gene_symbols: str | None = None) -> Array:
    """Return the flagged genes' phases from the column that goes with the flag, or else from their names."""
    phases = np.full(adata.n_vars, "", object)
    if gene_symbols is None and f"{flag}_phase" in adata.var.columns:
        phases[flags] = get_column(adata, "var", f"{flag}_phase", "flag").to_numpy(object, na_value="")[flags]
    else:
        phases[flags] = _phases(resolve(parse(_gene_names(adata, gene_symbols)[flags]), None))
    return phases.astype(str)


def _gene_names(adata: AnnData, gene_symbols: str | None) -> Array:
    names = adata.var_names if gene_symbols is None else get_column(adata, "var", gene_symbols, "gene_symbols")
    return np.asarray(names, dtype=object)


def _are_positions(names: list[Name]) -> bool:
    """Tell AnnData's default names, also after filtering, from Entrez ids, of which many run to six digits."""
    if not all(name.text.isdecimal() for name in names):
        return False
    numbers = [int(name.text) for name in names]
    return len(numbers) > 50 and max(numbers) < 70_000


def _phases(genes: list[Gene | None]) -> Array:
    return np.array([gene.phase if gene else "" for gene in genes], dtype=str)


def _flag_listed(adata: AnnData, names: list[Name], genes: list[Gene | None], gene_set: GeneSet) -> Array:
    def matches(wanted: list[Name]) -> list[list[int]]:
        return match_list(names, genes, wanted)

    if isinstance(gene_set, str | PathLike):
        gene_set = read_gene_list(
            Path(gene_set).expanduser(), lambda cells: len({i for found in matches(_distinct(cells)) for i in found})
        )
    elif not isinstance(gene_set, Iterable) or getattr(gene_set, "ndim", 1) != 1:
        raise UnsupportedError(
            "`gene_set` must be 'go', 'core', a flat list of names or a path. Pass one column of a table."
        )
    wanted = _distinct(gene_set)
    found = matches(wanted)
    flags = np.zeros(len(names), bool)
    flags[[i for positions in found for i in positions]] = True
    missing = [name.text for name, positions in zip(wanted, found, strict=True) if not positions]
    dates = [name for name in missing if is_date(name)]
    about_dates = f" Of these, {listing(dates)} {_DATE_REMEDY}" if dates else ""
    if not flags.any():
        raise CcremoverError(
            f"None of the {len(wanted):,} names in `gene_set` matched. They are {listing(missing, 5)}, and the data's "
            f"genes are {listing(_sample(names))}.{about_dates} Use the same kind of name in both.{_hints(adata)}"
        )
    if missing:
        warn(
            f"{len(missing):,} of the {len(wanted):,} names in `gene_set` did not match a gene of the data: "
            f"{listing(missing, 30)}.{about_dates} Check their spelling, unless those genes were filtered out."
        )
    return flags


def _distinct(values: Iterable[object]) -> list[Name]:
    values = list(values)
    if not all(np.isscalar(value) or value is None or value is pd.NA for value in values):
        raise UnsupportedError("`gene_set` must be a flat list of names. Join several lists with `+`.")
    return [name for name in dict.fromkeys(parse(values)) if name.keys]


def _sample(names: list[Name]) -> list[str]:
    return [name.text for name in names[:: max(len(names) // 5, 1)][:5]]


def _count_bundled(values: Iterable[object]) -> int:
    # Numbers are left out: any numbered cells would pass for Entrez ids.
    return sum(
        gene is not None for gene in resolve([name for name in parse(values) if name.kind != "Entrez ids"], None)
    )


def _hints(adata: AnnData) -> str:
    """Look for the genes where else they may be."""
    barcodes = sum(bool(_BARCODE.search(str(name))) for name in adata.var_names[:100])
    if _count_bundled(adata.obs_names[:100_000]) >= MIN_MATCHES or barcodes > min(adata.n_vars, 100) / 2:
        return " The matrix looks transposed: cells must be the rows and genes the columns. Use `adata = adata.T`."
    for column in adata.var.columns:
        values = get_column(adata, "var", column, "gene_symbols") if isinstance(column, str) else pd.Series([0])
        if values.dtype.kind == "O" and _count_bundled(values) >= MIN_MATCHES:
            return f" adata.var[{column!r}] holds gene names: annotate with `gene_symbols={column!r}`."
    return ""


def _too_few(adata: AnnData, names: list[Name], n_matched: int, species: str | None) -> str:
    return (
        f"Only {n_matched} of {len(names):,} genes matched the {species or 'human or mouse'} cell-cycle genes. Your "
        f"names look like {listing(_sample(names))}. Expected are symbols ('TOP2A', 'Top2a'), Ensembl ids "
        f"('ENSG00000131747', 'ENSMUSG00000020914') or Entrez ids ('7153', '21973').{_hints(adata)} For names in a "
        "column of adata.var, or another species, call `ccr.annotation.mark_cell_cycle_genes` with `gene_symbols=` "
        "or your own `gene_set=`."
    )
