"""Write an AnnData into a store. anndata writes each element, but large matrices go a part at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import zarr
from anndata.abc import CSCDataset, CSRDataset
from scipy import sparse

from .._errors import warn
from .._linalg.matrix import row_slices
from .sinks import Sink
from .stores import MAPPINGS, Source

# Also from memory, more values than this are written in parts, so that a signal need not wait long.
MANY_VALUES = 2**24


@dataclass(frozen=True)
class Writer:
    """Writes elements, and looks for signals and failed writes between their parts."""

    sink: Sink
    compression: str | None = None

    @property
    def _is_zarr(self) -> bool:
        return isinstance(self.sink.root, zarr.Group)

    def everything(self, source: Source) -> None:
        """Write the AnnData, and what else the input held."""
        adata, root = source.adata, self.sink.root
        for name, value in source.attributes.items():
            plain = np.asarray(value)
            root.attrs[name] = (
                (plain.astype(str) if plain.dtype.kind == "S" else plain).tolist() if self._is_zarr else value
            )
        if adata.X is not None:
            self._element(root, "X", adata.X)
        for name, value in {"obs": adata.obs, "var": adata.var, "uns": dict(adata.uns), **source.extras}.items():
            self._element(root, name, value)
        for name in MAPPINGS:
            self._mapping(root, name, getattr(adata, name))
        if adata.raw is not None:
            self._mapping(root, "raw", {"X": adata.raw.X, "var": adata.raw.var}, "raw")
            self._mapping(root["raw"], "varm", adata.raw.varm)

    def _mapping(self, parent: Any, name: str, elements: Mapping[Any, Any], encoding: str = "dict") -> Any:
        group = parent.create_group(name)
        group.attrs.update({"encoding-type": encoding, "encoding-version": "0.1.0"})
        for key, value in elements.items():
            if key is not None:  # Newer anndata shows X among the layers.
                self._element(group, key, value)
        return group

    def _element(self, parent: Any, name: str, value: Any) -> None:
        self.sink.check()
        is_large = (sparse.issparse(value) or isinstance(value, np.ndarray)) and value.size > MANY_VALUES
        if isinstance(value, CSRDataset | CSCDataset) or (is_large and sparse.issparse(value)):
            group = self._mapping(parent, name, {}, f"{value.format}_matrix")
            group.attrs["shape"] = [int(length) for length in value.shape]
            for part in ("data", "indices", "indptr"):
                self._copy(group, part, getattr(value, part) if is_large else value.group[part])
        elif isinstance(value, h5py.Dataset | zarr.Array) or (is_large and value.dtype.kind in "fiub"):
            self._copy(parent, name, value)
        else:
            options = {"compression": self.compression} if self.compression and not self._is_zarr else {}
            value = self._writable(value, name) if isinstance(value, pd.DataFrame) else value
            ad.io.write_elem(parent, name, value, dataset_kwargs=options)

    def _writable(self, table: pd.DataFrame, name: str) -> pd.DataFrame:
        """Mend the names that anndata reads but does not write, as files converted from Seurat have."""
        renamed: dict[str, str] = {}
        takes_slash = not self._is_zarr and not getattr(ad.settings, "disallow_forward_slash_in_h5ad", True)
        for column in table.columns:
            new = "index" if column == "_index" else column if takes_slash else column.replace("/", "_")
            while new != column and new in (*table.columns, *renamed.values()):
                new += "_"
            if new != column:
                renamed[column] = new
                warn(f"The column {column!r} of {name} cannot be saved under that name, and is now {new!r}.")
        table = table.rename(columns=renamed)
        index = table.index
        if index.name in table.columns and not index.to_series().equals(table[index.name]):
            table = table.rename_axis(index=None)
        return table

    def _copy(self, parent: Any, name: str, array: Any) -> None:
        target = self._create(parent, name, array.shape, array.dtype, self.compression)
        for part in _parts(array.shape):
            target[part] = array[part]
            self.sink.check()

    def _create(self, parent: Any, name: str, shape: tuple[int, ...], dtype: Any, compression: str | None) -> Any:
        chunks = (_parts(shape)[0].stop, *shape[1:]) if np.prod(shape) else None
        if self._is_zarr:
            array = parent.create_array(
                name, shape=shape, dtype=dtype, chunks=chunks or tuple(max(n, 1) for n in shape)
            )
        elif compression and chunks:
            array = parent.create_dataset(name, shape, dtype, chunks=True, compression=compression)
        else:
            array = parent.create_dataset(name, shape, dtype)
        array.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        return array

    def rows(self, parent: Any, name: str, shape: tuple[int, int], blocks: Iterable[Any]) -> None:
        """Write a matrix from its dense or CSR row blocks."""
        start = 0
        for block in blocks:
            if not sparse.issparse(block):
                array = parent[name] if start else self._create(parent, name, shape, block.dtype, None)
                array[start : start + len(block)] = block
            elif start:
                ad.io.sparse_dataset(parent[name]).append(block)
            else:
                ad.io.write_elem(parent, name, block, dataset_kwargs={"indptr_dtype": np.int64, "chunks": (2**19,)})
            start += block.shape[0]
            self.sink.check()


def _parts(shape: tuple[int, ...]) -> list[slice]:
    if len(shape) > 1:
        return row_slices(shape[0], int(np.prod(shape[1:])))
    return [slice(start, min(start + 2**21, shape[0])) for start in range(0, shape[0], 2**21)]
