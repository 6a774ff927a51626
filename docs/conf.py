"""The site: the README, these pages, and an API reference from the docstrings."""

from pathlib import Path
from typing import Any

from pygments.lexers.python import PythonLexer

project = "ndre"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "config/README.md", "docs/*", "figures/reference/*.md"]
html_theme = "furo"
html_title = "ndre"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def _add_missing_heading(app: Any, name: str, source: list[str]) -> None:
    """Give a heading to each table in figures/reference, which has only a caption."""
    if name.startswith("figures/") and not source[0].startswith("#"):
        source[0] = f"# {Path(name).name.replace('_', ' ').capitalize()}\n\n{source[0]}"


def _write_home_page(app: Any, error: Exception | None) -> None:
    """Make the site's index.html redirect to the README."""
    redirect = '<meta http-equiv="refresh" content="0; url=README.html">'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app: Any) -> None:
    app.connect("source-read", _add_missing_heading)
    app.connect("build-finished", _write_home_page)
    app.add_lexer("snakemake", PythonLexer)
