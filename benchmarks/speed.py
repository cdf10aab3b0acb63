"""Time ccremover beside its peers, and measure its memory. docs/performance.md holds the current tables."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
import reference
import scanpy as sc
from common import droplet_like, print_table, regress_out, run_sections
from timing import counted, in_new_process, peak_memory, remove, seconds

import ccremover as ccr
from ccremover._linalg.matrix import LocalMatrix

METHODS = ("paper", "contrast", "phase")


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
    remove(adata[:10_000].copy(), method, write_layer=False)  # Loads the compiled code.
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


def to_pca(arguments):
    """Go from normalised counts to the PCA of 2,000 variable genes, and then check the result."""
    adata = ad.read_h5ad(arguments.data) if arguments.data else droplet_like(20_000, 15_000)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)

    def turn():
        peer, ours = adata.copy(), adata.copy()
        return {
            "scanpy: scores and `regress_out`": seconds(regress_out, peer),
            "scanpy: PCA": seconds(sc.pp.pca, peer),
            "`phase`": seconds(remove, ours, "phase", write_layer=False),
            "`pp.pca`": seconds(ccr.pp.pca, ours, progress=False),
            "`tl.evaluate`": seconds(ccr.tl.evaluate, ours),
            "`tl.evaluate` with types": seconds(ccr.tl.evaluate, ours, type_key="type"),
            "`tl.diagnose`": seconds(ccr.tl.diagnose, ours, "type"),
            "`tl.phase`": seconds(ccr.tl.phase, ours, progress=False),
        }

    times = pd.DataFrame([turn() for _ in range(6)][1:]).median()
    times["**`phase` and `pp.pca`**"] = times["`phase`"] + times["`pp.pca`"]
    rows = [
        {"": name, "time": f"{t:.2f} s", "over scanpy's steps": f"{t / times.iloc[:2].sum():.2f}"}
        for name, t in times.items()
    ]
    print_table("From normalised counts to the PCA, {:,} x {:,}".format(*adata.shape), rows)


def demo(_):
    """Time the demo in a new process, without and with the compiled code of an earlier one."""
    turns = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "check": True, "capture_output": True}
            turns.append(
                [seconds(subprocess.run, [sys.executable, "-m", "ccremover", "demo"], **options) for _ in "12"]
            )
    first, later = np.median(turns, axis=0)
    print_table("The demo", [{"first": f"{first:.1f} s", "later": f"{later:.1f} s", "ratio": f"{first / later:.2f}"}])


if __name__ == "__main__":
    sections = {function.__name__: function for function in (to_pca, peer, scaling, published, demo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="for to_pca: a log-normalised, annotated h5ad file with obs['type']")
    run_sections(parser, sections, default=list(sections))
