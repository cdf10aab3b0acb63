import anndata as ad
import numpy as np
import pytest
from helpers import dense, dummies, refused, share_left
from scipy import linalg, optimize

import ccremover as ccr

sclvm = ccr.baselines.sclvm


def test_matches_a_gene_by_gene_mixed_model():
    adata = ccr.datasets.simulate_paper(30, 200)
    sclvm(adata, 2)
    y = linalg.helmert(30) @ adata.X  # Contrasts, which drop the mean.
    values, vectors = np.linalg.eigh(y[:, :40] @ y[:, :40].T)
    k = (vectors[:, -2:] * (values[-2:] - values[:-2].mean())) @ vectors[:, -2:].T / values[-1]
    np.testing.assert_allclose(adata.uns["sclvm"]["scree"], values[::-1][:10] / values.sum())
    for gene in range(0, 200, 13):

        def deviance(logs, gene=gene):
            covariance = np.exp(logs[0]) * k + np.exp(logs[1]) * np.eye(29)
            return np.linalg.slogdet(covariance)[1] + y[:, gene] @ np.linalg.solve(covariance, y[:, gene])

        v, e = np.exp(optimize.minimize(deviance, [3, 0.5], method="BFGS").x)
        blup = linalg.helmert(30).T @ (v * k @ np.linalg.solve(v * k + e * np.eye(29), y[:, gene]))
        np.testing.assert_allclose(adata.layers["sclvm"][:, gene], adata.X[:, gene] - blup, atol=1e-3)


def assert_figure_1(adata):
    types, stages = dummies(adata.obs["type"]), dummies(adata.obs["phase"])
    only_type, only_stage = (a - b @ np.linalg.lstsq(b, a)[0] for a, b in ((types, stages), (stages, types)))
    sclvm(adata)
    assert share_left(adata, types, layer="sclvm") < 0.1
    assert share_left(adata, only_stage, layer="sclvm") > 0.8
    sclvm(adata, 3)
    assert share_left(adata, only_type, layer="sclvm") < 0.05
    assert share_left(adata, only_stage, layer="sclvm") < 0.1


def test_figure_1(simulation):
    assert_figure_1(simulation)


def test_figure_1_on_the_authors_simulation(data_dir):
    assert_figure_1(ad.read_h5ad(data_dir / "reference" / "simulation.h5ad"))


def test_factor_matches_sclvm_itself(data_dir):
    adata = ad.read_h5ad(data_dir / "reference" / "t_helper.h5ad")
    sclvm(adata, flag="buettner_cycle")
    assert abs(np.corrcoef(adata.obsm["sclvm"][:, 0], adata.obs["sclvm_factor_refit"])[0, 1]) > 0.99


def test_sparse_input_with_an_empty_gene(adata):
    x = dense(adata.X)
    x[:, 0] = 0
    plain = sclvm(ad.AnnData(x, var=adata.var), copy=True)
    adata.X = type(adata.X)(x)
    np.testing.assert_allclose(sclvm(adata, copy=True).layers["sclvm"], plain.layers["sclvm"], atol=1e-5)
    assert not plain.layers["sclvm"][:, 0].any()


@pytest.mark.parametrize(("n_factors", "message"), [(0, "from 1 to 100"), (49, "Lower `n_factors`")])
def test_bad_number_of_factors(simulation, n_factors, message):
    with refused(simulation, message):
        sclvm(simulation, n_factors)
