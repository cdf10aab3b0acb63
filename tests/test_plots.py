import io
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, dense, fitted, lognorm_counts, quiet, refused, snapshot, stats
from matplotlib.colors import to_hex

import ccremover as ccr

PLOTS = {
    "components": ({}, 2),
    "loadings": ({"n_genes": 20}, 1),
    "scores": ({"color": "type"}, 1),
    "embedding": ({"color": "angle", "shape": "type"}, 2),
    "densities": ({}, 6),
    "heatmap": ({"groupby": "phase"}, 2),
}


@pytest.fixture(scope="module")
def counts():
    return lognorm_counts(300, 1200)


@pytest.fixture(scope="module")
def result(counts):
    return fitted(counts, method="contrast", write_layer=False)


def assert_legible(figure):
    figure.canvas.draw()
    inner, outer = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
    assert outer.contains(*inner.min)
    assert outer.contains(*inner.max)
    for ax in figure.axes:
        labels = [plt.Text.get_window_extent(text) for text in (*ax.texts, *ax.get_yticklabels()) if text.get_text()]
        assert not any(a.overlaps(b) for a, b in combinations(labels, 2))


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("options", [{"write_layer": False}, {}, {"cutoff": 99}], ids=["factors", "layer", "nothing"])
def test_every_plot_is_legible_and_changes_nothing(counts, name, options):
    adata, (arguments, n_panels) = fitted(counts, method="contrast", **options), PLOTS[name]
    before = snapshot(adata)
    axes = np.ravel(getattr(ccr.pl, name)(adata, show=False, **arguments))
    assert len(axes) == n_panels
    assert_legible(axes[0].figure)
    assert snapshot(adata) == before


@pytest.mark.parametrize("name", PLOTS)
def test_own_axes_and_show(result, name, monkeypatch):
    plot, (arguments, n_panels), shown = getattr(ccr.pl, name), PLOTS[name], []
    monkeypatch.setattr(plt, "show", lambda: shown.append(1))
    _, ax = plt.subplots(1, n_panels)
    assert list(np.ravel(plot(result, ax=ax, show=False, **arguments))) == list(np.ravel(ax))
    assert len(plt.get_fignums()) == 1
    assert plot(result, **arguments) is None
    assert shown == [1]


def test_components_and_loadings_show_the_fit(result):
    _, t = ccr.pl.components(result, show=False)
    np.testing.assert_array_equal(t.collections[0].get_offsets(), stats(result).query("removed")[["component", "t"]])
    assert t.lines[-1].get_ydata() == [3, 3]
    named = {text.get_text() for text in ccr.pl.loadings(result, 2, n_genes=3, show=False).texts}
    assert named == set(result.var_names[np.argsort(-np.abs(result.varm[KEY][:, 1]))[:3]])


def test_ensembl_ids_are_shown_as_symbols(result):
    adata = result.copy()
    adata.var_names = ["ENSG00000131747", *adata.var_names[1:]]
    assert ccr.pl.densities(adata, "ENSG00000131747", show=False)[0].get_title() == "TOP2A"


def test_scores_take_their_colours_from_uns(result):
    adata = result.copy()
    adata.uns["type_colors"] = colors = ["#ff0000", "#00ff00", "#0000ff", "#000000"]
    points = ccr.pl.scores(adata, "type", show=False).collections[0]
    drawn = {tuple(xy): to_hex(c) for xy, c in zip(points.get_offsets().tolist(), points.get_facecolors(), strict=True)}
    assert [drawn[tuple(xy)] for xy in adata.obsm[KEY].tolist()] == [colors[i] for i in adata.obs["type"].cat.codes]


def test_embedding_shows_the_pca_before_and_after(result):
    axes = ccr.pl.embedding(result, show=False)
    for ax, x in zip(axes, (dense(result.X), ccr.get.corrected(result)), strict=True):
        expected = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)[:2]
        np.testing.assert_allclose(np.linalg.norm(ax.collections[0].get_offsets(), axis=0), expected, rtol=1e-4)
    with quiet():
        assert ccr.pl.embedding(result, basis="umap", show=False)[1].get_xlabel() == "UMAP1"
    assert ccr.pl.embedding(result, basis=(KEY, KEY), show=False)[0].get_xlabel() == "ccremover 1"


def test_heatmap_fades_and_densities_integrate_to_one(result):
    before, after = (ax.images[0].get_array() for ax in ccr.pl.heatmap(result, show=False))
    assert before.std() == pytest.approx(1)
    assert after.std() < 0.85
    for line in ccr.pl.densities(result, result.var_names[5], show=False)[0].lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)


def test_100_000_cells():
    with quiet():
        adata = lognorm_counts(100_000, 200)
        ccr.pp.remove_cell_cycle(adata, method="contrast", write_layer=False)
    for name, (arguments, _) in PLOTS.items():
        assert_legible(np.ravel(getattr(ccr.pl, name)(adata, show=False, **arguments))[0].figure)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("components", {"key": "other"}, "no whole fit"),
        ("components", {"ax": []}, "2 panel"),
        ("loadings", {"component": 3}, "from 1 to 2"),
        ("scores", {"color": "cluster"}, "no column 'cluster'"),
        ("embedding", {"basis": "tsne"}, "'pca', 'umap'"),
        ("embedding", {"basis": ("X_umap", KEY)}, "2 keys of adata.obsm"),
        ("densities", {"genes": ["NOPE"]}, "Not found"),
        ("heatmap", {"groupby": "angle"}, "different values"),
    ],
)
def test_bad_arguments(result, name, options, message):
    with refused(result, message):
        getattr(ccr.pl, name)(result, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", ["scores", "embedding", "densities", "heatmap", "loadings"])
def test_the_users_text_stays_text(result, name):
    adata, key = result.copy(), "_a$x_$"
    adata.obs[key] = pd.Categorical(["_lib$1_$2", "$5 or $6"] * 150)
    adata.var["symbol"], adata.layers[key] = "_$g_$" + adata.var_names, ccr.get.corrected(adata)
    options = {
        "scores": {"color": key},
        "embedding": {"color": key, "shape": key, "corrected": key},
        "densities": {"gene_symbols": "symbol", "corrected": key},
        "heatmap": {"gene_symbols": "symbol", "groupby": key, "corrected": key},
        "loadings": {"gene_symbols": "symbol"},
    }[name]
    figure, svg = np.ravel(getattr(ccr.pl, name)(adata, show=False, **options))[0].figure, io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    expected = ["_$g_$"] * ("gene_symbols" in options) + [key] * (name != "loadings")
    for text in expected + ["_lib$1_$2", "$5 or $6"] * bool({"color", "groupby"} & set(options)):
        assert f">{text}" in svg.getvalue()


@pytest.mark.parametrize("form", ["list", "dict", "partial dict", "not colours"])
def test_unused_categories_and_stored_colours(result, form):
    adata, every = result.copy(), [f"unused {i}" for i in range(70)] + ["a", "b"]
    adata.obs["group"] = pd.Categorical(["a", "b"] * 150, categories=every)
    adata.uns["group_colors"], expected = {
        "list": (["black"] * 70 + ["red", "blue"], ["#ff0000", "#0000ff"]),
        "dict": ({"b": "blue", "a": "red"}, ["#ff0000", "#0000ff"]),
        "partial dict": ({"b": (0, 0, 1)}, ["#0072b2", "#0000ff"]),
        "not colours": (["?"] * 72, ["#0072b2", "#e69f00"]),
    }[form]
    legend = ccr.pl.embedding(adata, "group", shape="group", show=False)[-1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b", "group a", "group b"]
    assert [to_hex(handle.get_color()) for handle in legend.legend_handles[:2]] == expected
