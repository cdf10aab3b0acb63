"""Measure what the methods remove and keep. docs/accuracy.md holds the current tables."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from common import METHODS, droplet_like, log_normalized, print_table, read_set, regress_out, run_sections
from scipy import sparse

import ccremover as ccr

N_RUNS = 200


def real_sets(folder):
    """Yield the name and the annotated, log-normalised data of each h5ad file."""
    for path in sorted(folder.glob("*.h5ad")) if folder else []:
        yield path.stem, read_set(path)


def n_removed(adata, method="contrast", **options):
    """Fit, and return the number of components removed."""
    ccr.pp.remove_cell_cycle(adata, method=method, write_layer=False, progress=False, **options)
    return adata.obsm["ccremover"].shape[1]


def scorecard(arguments):
    """Evaluate the methods and scanpy's regression on each file."""
    tables, names = {}, ["regress_out", *METHODS, "phase"]
    for name, adata in real_sets(arguments.data):
        adata.layers["regress_out"] = regress_out(adata.copy()).X
        for method in names[1:]:
            ccr.pp.remove_cell_cycle(adata, method=method, key_added=method, progress=False)
        if adata.n_vars > 2000:
            sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        table = ccr.tl.evaluate(adata, names, type_key="type" if "type" in adata.obs else None)[1:]
        tables[name, "{:,} x {:,}".format(*adata.shape)] = table.reindex(
            columns=["graph_left", "type_kept", "cycle_left"]
        )
    for column in ("graph_left", "type_kept", "cycle_left") if tables else ():
        figures = pd.DataFrame({key: table[column] for key, table in tables.items()}).T.dropna()
        summary = ("lowest", figures.min()) if column == "type_kept" else ("mean absolute", figures.abs().mean())
        rows = [{"data": name, "size": size, **row.map("{:.2f}".format)} for (name, size), row in figures.iterrows()]
        print_table(column, [*rows, {"data": summary[0], **summary[1].map("{:.2f}".format)}])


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
                rows[-1][label] += n_removed(adata, flag="random") > 0
    if rows:
        print_table(f"Runs of {N_RUNS} that removed something", rows)


def no_cycle(_):
    """Count the simulations without a cycle from which something is removed."""
    wrong = {"contrast": 0, "phase": 0}
    for seed in range(N_RUNS):
        adata = droplet_like(2000, 3000, cycle=0, rng=seed)
        wrong = {method: count + (n_removed(adata, method) > 0) for method, count in wrong.items()}
    print_table(f"Runs of {N_RUNS} without a cycle that removed something", [wrong])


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
    """Measure the methods against a known phase, and on a clone that looks like the cycle."""
    rows = []
    for n_cells in (5000, 50_000):
        adata = droplet_like(n_cells, 5000)
        for method in ("contrast", "phase"):
            rows.append({"cells": f"{n_cells:,}", "method": method, "components": n_removed(adata, method)})
            rows[-1]["cycle removed"] = cycle_removed(adata)
    print_table("Known phase, 5,000 genes", rows)

    adata, rng, rows = ccr.datasets.simulate_counts(5000, 5000), np.random.default_rng(1), []
    ccr.annotation.mark_cell_cycle_genes(adata)
    adata.obs["clone"] = clone = rng.random(adata.n_obs) < 0.3
    raised = adata.var["cell_cycle"].to_numpy() & (rng.random(adata.n_vars) < 0.3)
    adata.X = sparse.csr_matrix(adata.X.toarray() * np.where(np.outer(clone, raised), np.float32(2), np.float32(1)))
    log_normalized(adata)
    for method, batch_key in (("phase", None), ("contrast", None), ("contrast", "clone")):
        n_removed(adata, method, batch_key=batch_key)
        rows.append({"method": method, "batch_key": str(batch_key)})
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
    sections = {function.__name__: function for function in (scorecard, simulated, no_cycle, calibration)}
    run_sections(parser, sections, default=list(sections))
