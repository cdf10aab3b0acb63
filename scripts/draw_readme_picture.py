"""Draw docs/_static/before_after.png."""

from pathlib import Path

import numpy as np
import scanpy as sc

import ccremover as ccr

adata = ccr.datasets.lung_lines()
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
ccr.pp.remove_cell_cycle(adata, method="phase")
sc.pp.highly_variable_genes(adata, n_top_genes=2000)
markers = adata[:, adata.var["cell_cycle_phase"] == "G2M"]
adata.obs["G2/M markers, uncorrected"] = np.ravel(markers.X.mean(axis=1))
for name, pca in [("before", sc.pp.pca), ("after", ccr.pp.pca)]:
    pca(adata, 15)
    sc.pp.neighbors(adata)
    sc.tl.umap(adata, min_dist=1, spread=2)
    adata.obsm[name] = adata.obsm["X_umap"]

axes = ccr.pl.embedding(adata, "G2/M markers, uncorrected", basis=("before", "after"), show=False)
for ax, name in zip(axes, ("before", "after"), strict=True):
    ax.set(xlabel="UMAP1", ylabel="UMAP2")
    ax.margins(0.08)
    ax.collections[0].set_sizes([9])
    for line, cells in adata.obs.groupby("cell_line", observed=True).indices.items():
        x, y = adata.obsm[name][cells].T
        ax.annotate(line, (np.median(x), np.quantile(y, 0.99)), (0, 4), textcoords="offset points", ha="center", size=8)
axes[0].figure.savefig(Path(__file__).parents[1] / "docs" / "_static" / "before_after.png", dpi=120)
