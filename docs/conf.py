"""Sphinx's settings. Its source is the whole project, so that links work here and in a checkout."""

import inspect
import re
from html import escape
from itertools import pairwise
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
html_show_copyright = html_copy_source = html_use_index = False
html_math_renderer = "mathml"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
VARIABLES = "Returned variables"
# Napoleon's usual "Returns" would take the words before a colon for a type.
napoleon_custom_sections = ["Returns", ("Attributes", "params_style"), (VARIABLES, "params_style")]
napoleon_use_param = False


def formula(display: str):
    """As MathML, which a browser shows with no script, font or network."""

    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        # The converter makes a variable of \sim, with no space around it.
        markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
        writer.body.append(f'<div class="formula">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def mend_punctuation(app, doctree):
    """Put a colon after an argument's name, and keep a formula's full stop on its line."""
    for parent in doctree.findall(nodes.paragraph):
        for i, (before, text) in enumerate(pairwise(parent.children), 1):
            if not isinstance(text, nodes.Text):
                continue
            if text.startswith(" -- "):
                parent[i] = nodes.Text(f": {text[4:]}")
            elif isinstance(before, nodes.math) and text.startswith((".", ",")):
                before += nodes.Text(rf"\text{{{text[0]}}}")
                parent[i] = nodes.Text(text[1:])


def list_variables(app, what, name, thing, options, lines):
    """Show a "Returns" section as a list if it names the variables of a Dataset."""
    for i, (line, following) in enumerate(pairwise(lines)):
        if line == "Returns:" and re.match(r"\s+\w+: ", following):
            lines[i] = f"{VARIABLES}:"


def with_arguments(app, what, name, thing, options, signature, returns):
    """A dataclass's defaults can be whole terms, which its text describes better."""
    if what != "class" or not signature:
        return None
    shown = []
    for one in inspect.signature(thing).parameters.values():
        is_short = one.default is one.empty or re.fullmatch(r"[^<]{,29}", repr(one.default))
        default = one.default if is_short else ...
        shown.append(one.replace(annotation=one.empty, default=default))
    return str(inspect.Signature(shown)).replace("Ellipsis", "..."), None


def add_redirect(app, error):
    """Write an index.html at the top of the site, which leads to the first page."""
    target = escape(f"{root_doc}.html")
    page = f'<!doctype html><meta http-equiv="refresh" content="0; url={target}">'
    Path(app.outdir, "index.html").write_text(f'{page}<a href="{target}">bayesmort</a>\n')


def setup(app):
    app.add_html_math_renderer("mathml", formula("inline"), formula("block"))
    app.connect("autodoc-process-signature", with_arguments)
    app.connect("autodoc-process-docstring", list_variables, priority=400)  # before Napoleon
    app.connect("doctree-read", mend_punctuation)
    app.connect("build-finished", add_redirect)
