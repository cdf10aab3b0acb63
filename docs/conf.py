"""Sphinx configuration."""

import logging
import shutil
from importlib import metadata
from pathlib import Path

from docutils import nodes

project, author, release = "ccremover", "the ccremover developers", metadata.version("ccremover")
copyright = f"2026, {author}"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = ["_templates"]
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
python_use_unqualified_type_names = True
intersphinx_timeout = 5
MANUALS = {
    "anndata": "https://anndata.readthedocs.io/en/stable/",
    "scanpy": "https://scanpy.readthedocs.io/en/stable/",
    "matplotlib": "https://matplotlib.org/stable/",
    "pandas": "https://pandas.pydata.org/docs/",
}
intersphinx_mapping = {package: (address, None) for package, address in MANUALS.items()}
napoleon_use_rtype = False
nb_execution_mode = "off"  # The tests execute the notebooks.

# Sphinx reads only below this folder, and a link would not survive a checkout on Windows.
shutil.copytree(Path(__file__).parents[1] / "notebooks", Path(__file__).parent / "generated", dirs_exist_ok=True)


def _free_form_returns(app):
    """Read a Returns section as prose with a list of slots, as scanpy's manual does, and not as typed fields."""
    from sphinx.ext.napoleon import NumpyDocstring

    def parse(self, section):
        return [*self._format_block(":returns: ", self._dedent(self._consume_to_next_section())), ""]

    NumpyDocstring._parse_returns_section = parse


def _link_to_manual(app, env, node, text):
    """Link a name that intersphinx could not look up, as when offline, to its package's manual."""
    if (package := node["reftarget"].partition(".")[0]) in MANUALS:
        return nodes.reference("", "", text, refuri=MANUALS[package])
    return None


def setup(app):
    """Register our changes."""
    app.connect("builder-inited", _free_form_returns)
    app.connect("missing-reference", _link_to_manual, priority=900)
    # Being offline is no fault of the manual.
    logging.getLogger("sphinx.sphinx.ext.intersphinx").addFilter(
        lambda record: "failed to reach" not in str(record.msg)
    )
