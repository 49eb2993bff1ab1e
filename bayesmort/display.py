"""How things look in a notebook. The styles are inline and set no colour, to suit any theme."""

from html import escape
from itertools import pairwise

_STYLE = "margin:0;font-family:monospace;white-space:pre-wrap;overflow-wrap:anywhere"


def as_html(text: str) -> str:
    """Return the text as escaped HTML, with its title and headings in bold.

    A heading is an unindented line that is followed by an indented one.
    """
    shown = []
    for number, (line, following) in enumerate(pairwise([*text.splitlines(), ""])):
        is_heading = following.startswith(" ") and not line.startswith(" ")
        shown.append(f"<b>{escape(line)}</b>" if number == 0 or is_heading else escape(line))
    # The class keeps Jupyter from reading two dollar signs in a user's names as mathematics.
    return (
        f'<pre class="tex2jax_ignore mathjax_ignore" style="{_STYLE}">'
        + "\n".join(shown)
        + "</pre>"
    )
