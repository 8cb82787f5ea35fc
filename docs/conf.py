"""Sphinx's configuration. Build the site with `./run sphinx-build -W docs build/html`."""

import re
import sys
from importlib import import_module

from sphinx.application import Sphinx

import petsc_mpet

# The API reference imports Firedrake, which warns unless it is the one to start PETSc. PETSc would
# take Sphinx's arguments for its own options.
del sys.argv[1:]
import_module("firedrake")

project = "petsc_mpet"
author = copyright = "The petsc_mpet developers"
release = petsc_mpet.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # Copies MathJax into the site, so that formulas need no network.
]
html_theme = "furo"
html_title = f"petsc_mpet {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # Gives headings the same anchors as GitHub does.

default_role = "code"  # The docstrings put names in single backticks.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the tables in index.md, so that the page stays plain Markdown."""
    if name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{page}>\n" for title, page in rows)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
