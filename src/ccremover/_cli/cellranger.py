"""Read Cell Ranger's outputs, with all their features."""

import gzip
import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._errors import FileError, listing
from .._runtime.memory import require_memory

_TOO_LARGE = "Cell Ranger's files are read whole: convert this one to h5ad or zarr on a larger machine."
_COLUMNS = ("gene_ids", "gene_symbols", "feature_types", "chromosome", "start", "end")


def groups_in(file: Any) -> list[str]:
    """List the matrices of an .h5 file: one, or before Cell Ranger 3 one for each genome."""
    return [
        name for name, group in file.items() if isinstance(group, h5py.Group) and {"barcodes", "indptr"} <= set(group)
    ]


def read_h5(file: Any, path: Path, n_bytes: int) -> AnnData:
    """Read an .h5 file."""
    require_memory(2 * n_bytes, f"Reading {path}", _TOO_LARGE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        genomes = [None if name == "matrix" else name for name in groups_in(file)]
        parts = [sc.read_10x_h5(path, genome=genome, gex_only=False) for genome in genomes]
        adata = parts[0] if len(parts) == 1 else ad.concat(parts, axis=1, join="outer")
    adata.var_names_make_unique()
    return adata


def matrices_in(folder: Path) -> list[Path]:
    """List the matrix files of a folder. Those from GEO have the sample's name in front."""
    return sorted(path for pattern in ("*matrix.mtx", "*matrix.mtx.gz") for path in folder.glob(pattern))


def files_in(folder: Path) -> list[Path]:
    """List the files that `read_folder` may read. An output may lie beside them."""
    return [*matrices_in(folder), *folder.glob("*.tsv"), *folder.glob("*.tsv.gz")] if matrices_in(folder) else []


def read_folder(folder: Path) -> AnnData:
    """Read a folder. `sc.read_10x_mtx` knows only some of the ways in which its three files are named and packed."""
    matrices = matrices_in(folder)
    if len(prefixes := {path.name.rpartition("matrix.mtx")[0] for path in matrices}) > 1:
        raise FileError(f"{folder} holds several matrices ({listing(p.name for p in matrices)}). Give each a folder.")
    (prefix,) = prefixes

    def table(*names: str) -> pd.DataFrame:
        for path in (folder / f"{prefix}{name}.tsv{packed}" for name in names for packed in ("", ".gz")):
            if path.is_file():
                return pd.read_csv(path, sep="\t", header=None, dtype=object, na_filter=False)
        raise FileError(f"{folder} has no {prefix}{names[0]}.tsv or .tsv.gz. Put it beside {matrices[0].name}.")

    features, barcodes = table("features", "genes").iloc[:, : len(_COLUMNS)], table("barcodes")
    n_features, n_cells, n_stored = _header(matrices[0])
    if (n_features, n_cells) != (len(features), len(barcodes)):
        raise FileError(
            f"{matrices[0]} has {n_features:,} features and {n_cells:,} cells, but {len(features):,} and "
            f"{len(barcodes):,} are named beside it. Check that the three files are whole and belong together."
        )
    require_memory(32 * n_stored, f"Reading {matrices[0]}", _TOO_LARGE)
    var = features.set_axis(_COLUMNS[: features.shape[1]], axis=1)
    names = var.pop("gene_symbols") if "gene_symbols" in var else var["gene_ids"]
    var.index = ad.utils.make_index_unique(pd.Index(list(names)))
    return AnnData(ad.io.read_mtx(matrices[0]).X.T.tocsr(), obs=pd.DataFrame(index=list(barcodes[0])), var=var)


def _header(path: Path) -> list[int]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [int(number) for number in next(line for line in file if not line.startswith("%")).split()]
