"""Notice chunks that a zarr store has lost.

zarr writes no file for a chunk of zeros, and reads a missing file as zeros. So a lost chunk gives no error, and only
the values around it can tell it from stored zeros.
"""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FileError, warn

# A shorter run of stored zeros may fill a last chunk by chance.
MIN_LOST = 16


def check_chunks(group: Any, root: Path) -> None:
    """Refuse a sparse matrix that has lost chunks, and warn where it may have."""
    data, indices, indptr = (group[name] for name in ("data", "indices", "indptr"))
    in_data, in_indices, in_indptr = (list(_gaps(array, root)) for array in (data, indices, indptr))
    if not (in_data or in_indices or in_indptr):
        return
    starts = indptr[...].astype(np.int64)
    lost = starts[-1] != data.shape[0] or (np.diff(starts) < 0).any()
    # A row cannot hold index 0 twice.
    lost |= any(np.diff(starts.clip(*gap)).max(initial=0) > 1 for gap in in_indices)
    if lost or any(_is_cut_out(data, starts, *gap) for gap in in_data):
        raise FileError(f"The zarr store is cut off: chunks of {group.name} are missing. Copy or write it again.")
    if (n_zeros := sum(stop - start for start, stop in in_data)) >= MIN_LOST:
        warn(
            f"{n_zeros:,} stored values of {group.name} have no file and are read as zeros, which is how zarr keeps "
            "them. If you did not set values to 0, the store is incomplete: copy it again."
        )


def _gaps(array: Any, root: Path) -> Iterator[tuple[int, int]]:
    """Yield the runs of values that have no file. A file is a shard if there are shards, and else a chunk."""
    (length,), size = array.shards or array.chunks, array.shape[0]

    def has_file(i: int) -> bool:
        return bool((root / array.path / array.metadata.encode_chunk_key((i,))).exists())

    for present, run in groupby(range(-(-size // max(length, 1))), has_file):
        if not present:
            files = list(run)
            yield files[0] * length, min((files[-1] + 1) * length, size)


def _is_cut_out(data: Any, starts: Any, start: int, stop: int) -> bool:
    """Tell zeros that end just where a file does, in the middle of a row. Stored ones would run on, or end with it."""
    edges = [(edge, beyond) for edge, beyond in ((start, start - 1), (stop, stop)) if 0 <= beyond < data.shape[0]]
    is_sharp = all(data[beyond] != 0 for _, beyond in edges) and any(edge not in starts for edge, _ in edges)
    return is_sharp and stop - start >= MIN_LOST
