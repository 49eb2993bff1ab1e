"""How an option is declared, and how a reader takes a group of options."""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

from bayesmort.errors import check_choice
from bayesmort.io.options import typed

Reader = TypeVar("Reader", bound=Callable[..., Any])


class Option(NamedTuple):
    """How an option is described to users, and how it is typed on the command line.

    Attributes:
        usage: The flag and the placeholders for its values, as in "--sheet NAME".
        meaning: A sentence that holds for Python and for the command.
        example: A value as it is written in Python.
        from_text: A function from all the values that were typed to the option's value.
    """

    usage: str
    meaning: str
    example: str = ""
    from_text: Callable[[list[str]], Any] = typed.last
    choices: tuple[str, ...] = ()
    default: Any = None


@cache
def declared(group: type) -> dict[str, Option]:
    """Return the options in a group such as `CountOptions`, by name."""
    hints = get_type_hints(group, include_extras=True)
    return {name: get_args(hint)[1] for name, hint in hints.items()}


def checked(group: type, given: Mapping[str, Any]) -> Any:
    """Return all the options of a group, with defaults, refusing a value that is no choice."""
    options = declared(group)
    for name, value in given.items():
        if options[name].choices and value is not None:
            check_choice(name, value, options[name].choices)
    return {name: option.default for name, option in options.items()} | dict(given)


def takes(group: type) -> Callable[[Reader], Reader]:
    """Make a reader's `**options` those of a group: checked, and shown in its signature and help.

    The reader's docstring must end in its `Args:` section.
    """

    def decorate(reader: Any) -> Any:
        signature = inspect.signature(reader)
        *explicit, _ = signature.parameters.values()
        options = declared(group)
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in options.items()
        ]
        signature = signature.replace(parameters=[*explicit, *added])

        @wraps(reader)
        def read(*args: Any, **kwargs: Any) -> Any:
            given = signature.bind(*args, **kwargs).arguments
            chosen = {name: given.pop(name) for name in options if name in given}
            return reader(**given, **checked(group, chosen))

        lines = [_documented(name, option) for name, option in options.items()]
        read.__doc__ = "\n".join([inspect.cleandoc(reader.__doc__ or ""), *lines])
        read.__signature__ = signature  # type: ignore[attr-defined]
        return read

    return decorate


def _documented(name: str, option: Option) -> str:
    words = f"{name}: {option.meaning}"
    if option.choices:
        words += f" One of {', '.join(f'`{choice!r}`' for choice in option.choices)}."
    if option.example:
        words += f" For example, `{option.example}`."
    return textwrap.fill(words, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


def several(value: Any) -> list:
    """Return a single value, an iterable or None as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
