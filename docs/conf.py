"""Sphinx configuration."""

import shutil
from importlib import metadata
from pathlib import Path

project, author, release = "ccremover", "the ccremover developers", metadata.version("ccremover")
copyright = f"2026, {author}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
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


def setup(app):
    """Register our changes."""
    app.connect("builder-inited", _free_form_returns)
