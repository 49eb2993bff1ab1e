"""Sphinx's settings. Its source is the whole project, so that links work here and in a checkout."""

import inspect
from html import escape
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import bayesmort as bm

project, release, html_title = "bayesmort", bm.__version__, "bayesmort"
root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb", "models/*/README.md", "CONTRIBUTING.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
highlight_language = "none"
smartquotes = False

html_theme = "furo"
# A browser cannot fetch the excerpts when the manual is opened from a folder.
html_show_search_summary = False
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style"), ("Returns", "params_style")]
napoleon_use_param = False


def formula(display: str):
    """As MathML, which a browser shows with no script, font or network."""

    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        writer.body.append(f'<div class="formula">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def with_arguments(app, what, name, thing, options, signature, returns):
    """A dataclass's defaults can be whole terms, which its text describes better."""
    if what != "class" or not signature:
        return None
    shown = []
    for one in inspect.signature(thing).parameters.values():
        plain = one.default is one.empty or len(repr(one.default)) < 30
        default = one.default if plain else ...
        shown.append(one.replace(annotation=one.empty, default=default))
    return str(inspect.Signature(shown)).replace("Ellipsis", "..."), None


def add_front_door(app, error):
    target = escape(f"{root_doc}.html")
    page = f'<!doctype html><meta http-equiv="refresh" content="0; url={target}">'
    Path(app.outdir, "index.html").write_text(f'{page}<a href="{target}">bayesmort</a>\n')


def setup(app):
    app.add_html_math_renderer("mathml", formula("inline"), formula("block"))
    app.connect("autodoc-process-signature", with_arguments)
    app.connect("build-finished", add_front_door)
