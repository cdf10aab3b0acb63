"""Draw the README's picture, and one of each plot for the reference."""

from pathlib import Path

import numpy as np
import scanpy as sc

import ccremover as ccr

FOLDER = Path(__file__).parents[1] / "docs" / "_static" / "plots"
ARGUMENTS = {
    "before_after": {"groupby": "cell_line", "n_comps": 15, "size": 30},
    "embedding": {"color": "ENSG00000131747", "basis": "umap", "size": 30},
    "loadings": {"component": "G2M"},
    "phase_shares": {"groupby": "cell_line"},
    "scores": {"color": "cycle_phase"},
}

adata = ccr.datasets.lung_lines()
sc.pp.normalize_total(adata)
sc.pp.log1p(adata)
sc.pp.highly_variable_genes(adata, n_top_genes=2000)
ccr.tl.phase(adata)
ccr.pp.remove_cell_cycle(adata, method="phase")
FOLDER.mkdir(exist_ok=True)
for name in ccr.pl.__all__:
    axes = getattr(ccr.pl, name)(adata, show=False, **ARGUMENTS.get(name, {}))
    np.ravel(axes)[0].figure.savefig(FOLDER / f"{name}.png", dpi=100)
