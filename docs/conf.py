"""`make docs`. The README is the front page, and its table of pages is the site's navigation."""

import re
from typing import Any

from coplayer.version import VERSION

project, release, root_doc = "coplayer", VERSION, "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]  # The last reads the lists of arguments.
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/libraries/*.md", "src/coplayer/**/CREDIT.md"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
html_theme, html_title = "furo", f"coplayer {VERSION}"
html_show_copyright = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

_ROW = re.compile(r"^\| ([\w -]+) \| (\[.*) \|$", re.MULTILINE)
_LINK = re.compile(r"\]\(([^)#]+)\.md\)")
_FRONT_PAGE = '<!doctype html><meta http-equiv="refresh" content="0; url=README.html"><title>coplayer</title>'


def _add_navigation(_: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        for caption, links in _ROW.findall(source[0]):
            pages = "\n".join(_LINK.findall(links))
            source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{pages}\n```\n"
    elif name.endswith("CREDIT"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def _write_index(app: Any, _: Any) -> None:
    (app.outdir / "index.html").write_text(_FRONT_PAGE)


def setup(app: Any) -> None:
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _write_index)
