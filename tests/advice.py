"""Following the advice in an error message, as a user would."""

import ast
import re

import pytest

import bayesmort as bm

_LITERAL = r"\{(?:[^{}]|\{[^{}]*\})*\}|\[.*?\]|'.*?'|\d+"


def refusal(call, *words, **options):
    """Return the message of the DataError that the call raises. It must hold all the words."""
    with pytest.raises(bm.DataError) as caught:
        call(**options)
    message = str(caught.value)
    for one in words:
        assert one in message
    return message


def advised(message, name, **placeholders):
    """Return the message's last `name=value` as keywords, with "its name" and so on filled in."""
    text = re.findall(rf"\b{name}=({_LITERAL})", message)[-1]
    for placeholder, value in placeholders.items():
        text = text.replace(repr(placeholder.replace("_", " ")), repr(value))
    return {name: ast.literal_eval(text)}
