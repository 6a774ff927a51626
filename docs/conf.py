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
autodoc_typehints = "none"
autodoc_member_order = "bysource"


def _titled(app: Any, name: str, source: list[str]) -> None:
    """A table of the snapshot has a caption, but no heading."""
    if name.startswith("figures/") and not source[0].startswith("#"):
        source[0] = f"# {Path(name).name.replace('_', ' ').capitalize()}\n\n{source[0]}"


def _front_door(app: Any, error: Exception | None) -> None:
    redirect = '<meta http-equiv="refresh" content="0; url=README.html">'
    Path(app.outdir, "index.html").write_text(redirect)


def setup(app: Any) -> None:
    app.connect("source-read", _titled)
    app.connect("build-finished", _front_door)
    app.add_lexer("snakemake", PythonLexer)
