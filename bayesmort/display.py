"""How things look in a notebook. The styles are inline and set no colour, to suit any theme."""

from html import escape
from itertools import pairwise

_LINES = "margin:0;font-family:monospace;white-space:pre-wrap;overflow-wrap:anywhere"


def as_html(text: str) -> str:
    """A text display as HTML: its title, and any heading over indented lines, in bold."""
    lines = [*text.splitlines(), ""]
    shown = [
        f"<b>{escape(line)}</b>"
        if not i or (after.startswith(" ") and not line.startswith(" "))
        else escape(line)
        for i, (line, after) in enumerate(pairwise(lines))
    ]
    # The class keeps Jupyter from reading two dollar signs in a user's names as mathematics.
    return (
        f'<pre class="tex2jax_ignore mathjax_ignore" style="{_LINES}">'
        + "\n".join(shown)
        + "</pre>"
    )
