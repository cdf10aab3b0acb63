"""Measure what the methods remove and keep. docs/accuracy.md holds the current tables."""

import argparse
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import METHODS, droplet_like, log_normalized, print_table, regress_out, run_sections
from scipy import sparse

import ccremover as ccr

N_RUNS = 200


def real_sets(folder):
    """Yield the name and the annotated, log-normalised data of each h5ad file."""
    for path in sorted(folder.glob("*.h5ad")) if folder else []:
        adata = ad.read_h5ad(path)
        if not adata.uns.get("is_log", False):
            log_normalized(adata)
        adata = adata[:, np.ravel((adata.X != 0).sum(axis=0)) >= 3].copy()
        ccr.annotation.mark_cell_cycle_genes(adata)
        yield path.stem, adata


def contrast(adata, **options):
    """Fit the contrast method, and return the number of components removed."""
    ccr.pp.remove_cell_cycle(adata, method="contrast", write_layer=False, progress=False, **options)
    return adata.obsm["ccremover"].shape[1]


def scorecard(arguments):
    """Evaluate both methods and scanpy's regression on each file."""
    rows, left = [], []
    for name, adata in real_sets(arguments.data):
        adata.layers["regress_out"] = regress_out(adata.copy()).X
        for method in METHODS:
            ccr.pp.remove_cell_cycle(adata, method=method, key_added=method, progress=False)
        table = ccr.tl.evaluate(adata, ["regress_out", *METHODS], type_key="type" if "type" in adata.obs else None)[1:]
        kept = table["type_kept"].map("{:.3f}".format) if "type_kept" in table else "-"
        rows.append(
            {
                "data": name,
                "size": "{:,} x {:,}".format(*adata.shape),
                **(kept + " / " + table["cycle_left"].map("{:.2f}".format)),
            }
        )
        left.append(table["cycle_left"].abs())
    if rows:
        rows.append({"data": "median absolute cycle_left", **pd.DataFrame(left).median().map("{:.2f}".format)})
        print_table("type_kept / cycle_left", rows)


def calibration(arguments):
    """Count the runs in which the contrast method removes something that it should not."""
    rows = []
    for name, adata in real_sets(arguments.data):
        rng, mean = np.random.default_rng(1), np.ravel(np.asarray(adata.X.mean(axis=0), dtype=float))
        rows.append({"data": name})
        for label, chance in {"random flags": np.ones_like(mean), "flags biased to high expression": mean}.items():
            rows[-1][label] = 0
            for _ in range(N_RUNS):
                genes = rng.choice(len(mean), adata.var["cell_cycle"].sum(), replace=False, p=chance / chance.sum())
                adata.var["random"] = np.isin(np.arange(len(mean)), genes)
                rows[-1][label] += contrast(adata, flag="random") > 0
    if rows:
        print_table(f"Runs of {N_RUNS} that removed something", rows)
    wrong = sum(contrast(droplet_like(2000, 3000, cycle=0, rng=seed)) > 0 for seed in range(N_RUNS))
    print(f"\nSimulated counts without a cycle: {wrong} of {N_RUNS}")


def share_left(adata, design, genes):
    """Return the share left of the sum of squares that some per-cell variables explain within types."""
    design = pd.DataFrame(design)
    basis = np.linalg.qr(design - design.groupby(adata.obs["type"].to_numpy()).transform("mean"))[0]
    return np.sum((basis.T @ ccr.get.corrected(adata[:, genes])) ** 2) / np.sum((basis.T @ adata.X[:, genes]) ** 2)


def cycle_removed(adata):
    """Return the share of the periodic genes' cycle variance that is gone, as text."""
    circle = np.nan_to_num(np.c_[np.cos(adata.obs["angle"]), np.sin(adata.obs["angle"])])
    return f"{1 - share_left(adata, circle, adata.var['periodic'].to_numpy()):.1%}"


def simulated(_):
    """Measure the contrast method against a known phase, and on a clone that looks like the cycle."""
    rows = []
    for n_cells in (5000, 50_000):
        adata = droplet_like(n_cells, 5000)
        rows.append({"cells": f"{n_cells:,}", "components": contrast(adata), "cycle removed": cycle_removed(adata)})
    print_table("Known phase, 5,000 genes", rows)

    adata, rng, rows = ccr.datasets.simulate_counts(5000, 5000), np.random.default_rng(1), []
    ccr.annotation.mark_cell_cycle_genes(adata)
    adata.obs["clone"] = clone = rng.random(adata.n_obs) < 0.3
    raised = adata.var["cell_cycle"].to_numpy() & (rng.random(adata.n_vars) < 0.3)
    adata.X = sparse.csr_matrix(adata.X.toarray() * np.where(np.outer(clone, raised), np.float32(2), np.float32(1)))
    log_normalized(adata)
    for batch_key in (None, "clone"):
        rows.append({"batch_key": str(batch_key), "components": contrast(adata, batch_key=batch_key)})
        rows[-1] |= {
            "clone kept": f"{share_left(adata, clone.astype(float), raised):.1%}",
            "cycle removed": cycle_removed(adata),
        }
    print_table("A clone of 30% of the cells doubles 30% of the flagged genes", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help='a folder of h5ad files: counts unless uns["is_log"], labels in obs["type"]'
    )
    sections = {function.__name__: function for function in (scorecard, simulated, calibration)}
    run_sections(parser, sections, default=list(sections))
