"""Reproduce Barron and Li 2016. docs/reproduction.md holds the current tables."""

import argparse
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import METHODS, log_normalized, print_table, regress_out, silence
from scipy import stats
from scipy.cluster import hierarchy
from sklearn.cluster import KMeans

import ccremover as ccr

TABLE_1 = {
    "Case 1": (["cycle", "other", "other", "other"], "likely good"),
    "Case 2": (["cycle", "cycle", "other", "other"], "maybe good"),
    "Case 3": (["other", "cycle", "cycle", "other"], "fail"),
    "Case 4": (["cycle", "other", "cycle", "other"], "poor"),
}
TABLE_2 = {"uncorrected": "0.466 (0.318, 0.687)", "scLVM": "2.382 (1.518, 3.655)", "paper": "3.439 (2.297, 5.100)"}
PURITY = {"uncorrected": "87.4%", "scLVM": "90.0%", "paper": "92.3%"}


def correct(adata, factors=(1,), *, with_scanpy=True):
    """Add a layer for each method, and return the dense values of all by name."""
    names = {k: "scLVM" if len(factors) == 1 else f"scLVM K={k}" for k in factors}
    for k, name in names.items():
        ccr.baselines.sclvm(adata, k, key_added=name)
    for method in METHODS:
        ccr.pp.remove_cell_cycle(adata, method=method, key_added=method, progress=False)
    values = {"uncorrected": adata.to_df().to_numpy()} | {n: adata.layers[n] for n in (*names.values(), *METHODS)}
    return values | ({"regress_out": regress_out(adata.copy()).X} if with_scanpy else {})


def save(axes, path):
    """Save the figure of some axes."""
    axes[0].figure.savefig(path, dpi=110)
    plt.close(axes[0].figure)


def figure_1(out):
    """Draw the simulation's first two components under each correction."""
    adata = ccr.datasets.simulate_paper()
    correct(adata, (1, 3), with_scanpy=False)
    layers = ["scLVM K=1", "scLVM K=3", *METHODS]
    save(ccr.pl.embedding(adata, "phase", shape="type", corrected=layers, show=False), out / "figure_1.png")


def table_1():
    """Simulate each order of leading factors. The cycle is 0.6 times as strong in control genes, as in Figure 1."""
    rng, flagged, rows = np.random.default_rng(0), np.arange(2000) < 400, []
    for case, (kinds, verdict) in TABLE_1.items():
        is_cycle, draws = np.array(kinds) == "cycle", rng.normal(size=(50, 4))
        factors = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(50)
        strength = np.array([1.6, 1.2, 0.85, 0.55])[:, None] * np.where(np.outer(is_cycle, ~flagged), 0.6, 1)
        x = factors @ rng.normal(0, strength) + rng.normal(size=(50, 2000)) + rng.normal(size=2000)
        values = correct(ad.AnnData(x, var={"cell_cycle": flagged}), (1, 2, 3), with_scanpy=False)
        squares = {name: ((factors.T @ v) ** 2).sum(axis=1) for name, v in values.items()}
        before = squares.pop("uncorrected")
        rows.append({"": case, "published for scLVM": verdict})
        for name, after in squares.items():
            rows[-1][name] = " / ".join(f"{after[k].sum() / before[k].sum():.2f}" for k in (is_cycle, ~is_cycle))
    print_table("Table 1: cycle left / other effects kept", rows)


def signature_odds(x, in_signature):
    """Split cells by 2-means, test genes by Welch at FDR 0.01, and return the signature's odds ratio among them."""
    clusters = KMeans(2, n_init=50, random_state=0).fit_predict(x)
    p = np.nan_to_num(stats.ttest_ind(x[clusters == 0], x[clusters == 1], equal_var=False).pvalue, nan=1)
    differs = stats.false_discovery_control(p) <= 0.01
    counts = [[np.sum(a & b) for b in (differs, ~differs)] for a in (in_signature, ~in_signature)]
    return stats.contingency.odds_ratio(counts), stats.fisher_exact(counts, alternative="greater").pvalue


def t_helper(out, signature):
    """Draw Figure 2 and, given the signature genes, redo Table 2."""
    adata = ccr.datasets.t_helper()
    values = correct(adata)
    save(ccr.pl.densities(adata, corrected=["scLVM", *METHODS], show=False), out / "figure_2.png")
    if signature is None:
        print("\nTable 2 is skipped: pass Buettner and colleagues' 122 Th2 genes with --signature.")
        return
    genes = ad.read_h5ad(signature).var.query("th2").index if signature.suffix == ".h5ad" else signature
    ccr.annotation.mark_cell_cycle_genes(adata, gene_set=genes, key_added="th2")
    rows = []
    for name, x in values.items():
        odds, p = signature_odds(x, adata.var["th2"].to_numpy())
        ours = "{:.3f} ({:.3f}, {:.3f})".format(odds.statistic, *odds.confidence_interval())
        rows.append({"": name, "published": TABLE_2.get(name), "here": ours, "p here": f"{p:.2g}"})
    print_table("Table 2: odds ratio (95% interval)", rows)


def purity(clusters, labels):
    """Return the share of cells that have their cluster's most common label, as text."""
    return f"{pd.crosstab(clusters, np.asarray(labels)).max(axis=1).sum() / len(labels):.1%}"


def lung_stand_in(out):
    """Run the glioblastoma and lung analyses on five lung lines, as the paper's own matrices are not available."""
    adata = log_normalized(ccr.datasets.lung_lines())
    adata = adata[:, np.ravel((adata.X > 0).mean(axis=0)) >= 1 / 3].copy()  # The paper's filter for its lung data.
    lines, plates, rows = adata.obs["cell_line"], adata.obs["plate"], []
    for name, x in correct(adata).items():
        tree = {link: hierarchy.fcluster(hierarchy.linkage(x, link), 5, "maxclust") for link in ("complete", "ward")}
        # The paper asks k-means for one cluster more than there are types, and looks for the replicates in it.
        pairs = lines.cat.codes.to_numpy(int) * 6 + KMeans(6, n_init=50, random_state=0).fit_predict(x)
        rows.append({"": name, "published (glioblastoma)": PURITY.get(name)})
        rows[-1] |= {f"line purity, {link}": purity(clusters, lines) for link, clusters in tree.items()}
        rows[-1]["plate purity, 6-means"] = purity(pairs, plates)
    print_table("Stand-in: five lung lines", rows)
    print(f"\nPlate purity from the lines alone: {purity(lines.cat.codes.to_numpy(), plates)}")
    save(ccr.pl.heatmap(adata, groupby="cell_line", corrected=["scLVM", *METHODS], show=False), out / "figure_5.png")


def reproduce(out, signature):
    """Print all tables, and save the figures in a folder."""
    out.mkdir(parents=True, exist_ok=True)
    figure_1(out)
    table_1()
    t_helper(out, signature)
    lung_stand_in(out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("reproduction"), help="the folder for the figures")
    parser.add_argument("--signature", type=Path, help='the Th2 genes: a gene list, or an h5ad file with var["th2"]')
    arguments = parser.parse_args()
    silence()
    reproduce(arguments.out, arguments.signature)
