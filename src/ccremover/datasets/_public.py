"""Public data sets."""

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ._fetch import fetch


def t_helper() -> AnnData:
    """Fetch the paper's differentiating T-helper cells: 81 mouse cells by 7,073 genes (4 MB).

    The cells are from Mahata et al. 2014 (Cell Reports 7:1130), as normalised and clustered by Buettner et al. 2015
    (Nature Biotechnology 33:155), in the copy of McDavid and colleagues (github.com/RGLab/BNCResponse).
    See :doc:`/datasets` for the cache and mirrors.

    Returns
    -------
    Log-normalised values under gene symbols, with Buettner's cluster in `obs["gata3_high_cluster"]`.
    """
    # Read without a header, as pandas would rename repeated symbols.
    table = pd.read_csv(fetch("T_cell_uncorrected.csv"), header=None, index_col=0, dtype=object, na_filter=False)
    clusters = pd.read_csv(fetch("T_cell_cluster.csv"), index_col=0)["Gata3HighCLuster"]
    cells = list(table.index[1:])
    obs = pd.DataFrame({"gata3_high_cluster": clusters.loc[cells].to_numpy() == 1}, index=cells)
    symbols = ad.utils.make_index_unique(pd.Index(list(table.iloc[0])))
    return AnnData(np.ascontiguousarray(table.iloc[1:].to_numpy(np.float64)), obs=obs, var=pd.DataFrame(index=symbols))


def lung_lines() -> AnnData:
    """Fetch five lung adenocarcinoma cell lines on three CEL-seq2 plates (5 MB).

    The data and the genotype labels are from Tian et al. 2019 (Nature Methods 16:479;
    github.com/LuyiTian/sc_mixology, MIT licence). Doublets are dropped, and so are genes that a plate lacks.
    See :doc:`/datasets` for the cache and mirrors.

    Returns
    -------
    Raw UMI counts under Ensembl ids, still to be normalised, with `obs["cell_line"]` and `obs["plate"]`.
    """
    plates = []
    for plate in ("p1", "p2", "p3"):
        counts = pd.read_csv(fetch(f"sc_celseq2_5cl_{plate}.count.csv.gz"), index_col=0)
        labels = pd.read_csv(fetch(f"sc_celseq2_5cl_{plate}.metadata.csv.gz"), index_col=0).query(
            "demuxlet_cls == 'SNG'"
        )
        obs = pd.DataFrame({"cell_line": labels["cell_line_demuxlet"], "plate": plate})
        obs.index = [f"{plate}_{name.partition('_')[2]}" for name in labels.index]  # The files reuse the prefix p1.
        x = sparse.csr_matrix(counts[labels.index].to_numpy(np.float32).T)
        plates.append(AnnData(x, obs=obs, var=pd.DataFrame(index=counts.index)))
    adata = ad.concat(plates)
    adata.obs = adata.obs.astype("category")
    return adata
