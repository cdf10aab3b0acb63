"""Measure the phase calls beside scanpy's. docs/phases.md holds the current tables."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from common import log_normalized, print_table, read_set, run_sections

import ccremover as ccr

SPELLINGS = {"G0": "G1", "G0/G1": "G1", "G2": "G2M", "G2/M": "G2M"}
ENDOCRINE = ["Alpha", "Beta", "Delta", "Epsilon"]


def ours(adata):
    """Return our calls and angles."""
    obs = ccr.tl.phase(adata, copy=True, progress=False).obs
    return obs["cycle_phase"].astype(str), obs["cycle_angle"]


def scanpys(adata):
    """Return scanpy's calls, and the angle of its two scores."""
    adata = adata.copy()
    s, g2m = (adata.var_names[adata.var["cell_cycle_phase"] == phase] for phase in ("S", "G2M"))
    sc.tl.score_genes_cell_cycle(adata, s_genes=s, g2m_genes=g2m)
    return adata.obs["phase"].astype(str), np.arctan2(adata.obs["G2M_score"], adata.obs["S_score"])


def true_phases(adata):
    """Return the sorted or simulated phases, in scanpy's spelling."""
    return adata.obs["phase"].astype(str).str.upper().replace(SPELLINGS)


def right_calls(adata, tool):
    """Average the share of right calls over the three sorted phases."""
    truth = true_phases(adata)
    return (tool(adata)[0] == truth).groupby(truth).mean().mean()


def agreement(adata, tool):
    """Return the length of the mean difference of the angles, as unit vectors, in the better direction."""
    angle = tool(adata)[1]
    return max(abs(np.exp(1j * (adata.obs["angle"] + way * angle).to_numpy()).mean()) for way in (-1, 1))


def called_dividing(adata, tool):
    """Return the share called S or G2M, of the endocrine cells if there are any."""
    dividing, endocrine = tool(adata)[0] != "G1", adata.obs["type"].isin(ENDOCRINE)
    return (dividing[endocrine] if endocrine.any() else dividing).mean()


def same_alone(adata, tool):
    """Return the share of the ductal cells' calls that stay when the other cells are dropped."""
    ductal = adata.obs["type"] == "Ductal"
    return (tool(adata[ductal].copy())[0] == tool(adata)[0][ductal]).mean()


def real(arguments):
    """Compare the tools on the public sets that the folders hold."""
    paths = {path.stem: path for folder in arguments.data for path in folder.glob("*.h5ad")}
    cases = {
        right_calls: ["mesc_buettner", "mesc_sasagawa", "lines_mcdavid"],
        agreement: ["hsiao_ipsc_fucci"],
        called_dividing: ["pbmc3k", "blood_zheng", "pancreas_bastidas"],
        same_alone: ["pancreas_bastidas"],
    }
    rows = []
    for measure, names in cases.items():
        for name in filter(paths.__contains__, names):
            adata = read_set(paths[name])
            figures = {tool.__name__: f"{measure(adata, tool):.3f}" for tool in (scanpys, ours)}
            rows.append({"measure": measure.__name__, "data": name, **figures})
    if rows:
        print_table("Public data", rows)


def simulated(_):
    """Compare the confidence with the share of right calls, and count calls where nothing divides."""
    cells = []
    for rng, depth in enumerate((0.05, 0.15, 0.5)):
        for options in ({}, {"rest": "corner", "phase_lengths": (11, 8, 5), "own_programs": 0.5}):
            adata = log_normalized(ccr.datasets.simulate_counts(3000, 3000, depth=depth, rng=rng, **options))
            ccr.tl.phase(adata, progress=False)
            cells.append(adata.obs.assign(right=adata.obs["cycle_phase"].astype(str) == true_phases(adata)))
    cells = pd.concat(cells)
    bins = cells.groupby(pd.cut(cells["cycle_confidence"], [0, 0.6, 0.8, 0.95, 1]), observed=True)
    rows = [
        {"confidence": name, "cells": len(part), "mean": f"{part['cycle_confidence'].mean():.2f}"}
        | {"right": f"{part['right'].mean():.2f}"}
        for name, part in bins
    ]
    print_table("Calibration", rows)
    resting = (log_normalized(ccr.datasets.simulate_counts(1000, 2000, cycle=0, rng=rng)) for rng in range(50))
    print(f"\nCalled S or G2M without a cycle, 50 runs: {np.mean([ours(a)[0] != 'G1' for a in resting]):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, action="append", default=[], help="a folder of h5ad files; may be repeated"
    )
    run_sections(parser, {"real": real, "simulated": simulated}, default=["real", "simulated"])
