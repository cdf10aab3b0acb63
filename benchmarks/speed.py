"""Time ccremover beside its peers, and measure its memory. docs/performance.md holds the current tables."""

import argparse
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import psutil
import reference
import zarr
from common import METHODS, droplet_like, print_table, regress_out, run_sections, silence
from distributed import Client, LocalCluster

import ccremover as ccr
from ccremover._linalg.dask_matrix import DaskMatrix
from ccremover._linalg.matrix import LocalMatrix


def seconds(function, *args, **kwargs):
    """Time one call."""
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def remove(adata, method, **options):
    """Fit without a progress bar."""
    ccr.pp.remove_cell_cycle(adata, method=method, progress=False, **options)


def in_new_process(function, *args):
    """Run without this process's compiled code and memory."""
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=silence) as pool:
        return pool.submit(function, *args).result()


@contextmanager
def peak_memory():
    """Yield a list of the resident bytes of this process and its children, sampled while the block runs."""
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    samples, done = [sum(p.memory_info().rss for p in processes)], threading.Event()

    def watch():
        while not done.wait(0.005):
            samples.append(sum(p.memory_info().rss for p in processes))

    threading.Thread(target=watch, daemon=True).start()
    yield samples
    done.set()


def counted(matrix_class):
    """Count the passes over the data."""
    return mock.patch.object(matrix_class, "reduce", autospec=True, side_effect=matrix_class.reduce)


def published(_):
    """Compare with the plain implementation, on the paper's T-helper cells."""
    adata = ccr.datasets.t_helper()
    remove(adata, "paper")
    plain = seconds(reference.remove, adata.X, adata.var["cell_cycle"].to_numpy())
    ours = np.median([seconds(remove, adata, "paper") for _ in range(15)])
    row = {"plain": f"{plain:.1f} s", "ccremover": f"{ours:.3f} s", "speed-up": f"{plain / ours:.0f}x"}
    print_table("The published method, 81 x 7,073", [row])


def first_call(path, method):
    """Time the first call in a process."""
    adata = ad.read_h5ad(path)
    _ = ccr.pp  # Importing is not part of the call.
    return seconds(regress_out, adata) if method == "scanpy" else seconds(remove, adata, method)


def peer(_):
    """Compare with scanpy's scoring and regression. Both write dense values."""
    adata = droplet_like(20_000, 15_000)
    calls = {"scanpy": regress_out} | {m: lambda data, m=m: remove(data, m) for m in METHODS}
    # In turns, so that a busy machine slows all alike. The first turn warms up.
    turns = [{name: seconds(call, adata.copy()) for name, call in calls.items()} for _ in range(6)][1:]
    warm, rows = {name: np.median([turn[name] for turn in turns]) for name in calls}, []
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder) / "data.h5ad")
        for name in calls:
            new = in_new_process(first_call, path, name)
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(Path(folder) / name)):
                cold = in_new_process(first_call, path, name)
            times = {"warm": warm[name], "new process": new, "first ever": cold}
            rows.append(
                {"": name, "ratio": f"{warm[name] / warm['scanpy']:.2f}"} | {k: f"{v:.1f} s" for k, v in times.items()}
            )
    print_table(f"20,000 x 15,000, {adata.X.nnz / 3e8:.0%} dense", rows)


def lean_fit(path, method):
    """Return the time, the passes and the extra peak memory of a fit without the layer."""
    adata = ad.read_h5ad(path)
    remove(droplet_like(1200, 1000), method, write_layer=False)
    with peak_memory() as samples, counted(LocalMatrix) as passes:
        remove(adata, method, write_layer=False)
    taken = np.median([seconds(remove, adata, method, write_layer=False) for _ in range(3)])
    return taken, passes.call_count, (max(samples) - samples[0]) / (adata.X.data.nbytes + adata.X.indices.nbytes)


def scaling(_):
    """Measure time and memory without the dense layer, at two sizes."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n_cells in (30_000, 300_000):
            droplet_like(n_cells, 5000).write_h5ad(path := Path(folder) / "data.h5ad")
            for method in METHODS:
                taken, passes, extra = in_new_process(lean_fit, path, method)
                rows.append({"cells": f"{n_cells:,}", "": method, "time": f"{taken:.1f} s", "passes": passes})
                rows[-1]["extra peak memory / input"] = f"{extra:.2f}"
    print_table("5,000 genes, write_layer=False", rows)


def write_million(path):
    """Simulate a million cells into a zarr store."""
    droplet_like(1_000_000, 5000).write_zarr(path)


def distributed_fit(path, method):
    """Fit from zarr on two worker processes."""
    store = zarr.open_group(path, mode="r")
    x = ad.experimental.read_elem_lazy(store["X"], chunks=(20_000, -1))
    adata = ad.AnnData(x, obs=ad.io.read_elem(store["obs"]), var=ad.io.read_elem(store["var"]))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster), peak_memory() as samples, counted(DaskMatrix) as passes:
        taken = seconds(remove, adata, method)
    circle = np.nan_to_num(np.c_[np.cos(adata.obs["angle"]), np.sin(adata.obs["angle"])])
    found = np.linalg.norm(adata.obsm["ccremover"].T @ np.linalg.qr(circle - circle.mean(axis=0))[0], axis=0)
    row = {
        "": method,
        "time": f"{taken:.0f} s",
        "passes": passes.call_count,
        "peak memory, all processes": f"{max(samples) / 1e9:.1f} GB",
    }
    return row | {
        "removed": adata.obsm["ccremover"].shape[1],
        "r with the planted axes": "{:.2f}, {:.2f}".format(*found),
    }


def million(_):
    """Fit a million cells out of core. Simulating them takes some minutes, 12 GB of memory and 2 GB of disk."""
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write_million, path := Path(folder) / "data.zarr")
        print_table("1,000,000 x 5,000 from zarr", [in_new_process(distributed_fit, path, m) for m in METHODS])


if __name__ == "__main__":
    sections = {function.__name__: function for function in (published, peer, scaling, million)}
    run_sections(argparse.ArgumentParser(description=__doc__), sections, default=list(sections))
