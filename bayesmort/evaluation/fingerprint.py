"""The part of the cache's key that stands for the user's code in a model.

docs/clusters.md says which changes the key detects, and which it cannot.
"""

import hashlib
import json
import sys
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import bayesmort
from bayesmort.spec import Spec, to_plain


class Uncacheable(Exception):
    """The model could change without a change in its key. The message gives the cause and fix."""


def source_digests(model: Spec) -> dict[str, str]:
    """Return the hash of the source file of each class in the model from outside bayesmort.

    The whole file is hashed, so that its constants and helper functions count too.

    Raises:
        Uncacheable: If the model's JSON and these files do not describe the model.
    """
    digests = {}
    for spec in specs_in(model):
        external = [cls for cls in type(spec).__mro__ if _is_external(cls)]
        if external:
            _check_attributes_are_fields(spec)
        for cls in external:
            source = _source_file(cls).read_bytes()
            digests[f"{cls.__module__}.{cls.__name__}"] = hashlib.sha256(source).hexdigest()
    try:
        json.dumps(to_plain(model))
    except (TypeError, ValueError) as error:
        raise Uncacheable(
            f"One of its arguments has no JSON form ({error}). Give numbers, text or tuples."
        ) from None
    return digests


def specs_in(value: Any) -> Iterator[Spec]:
    """Yield the value if it is a `Spec`, and every `Spec` that is nested in it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from specs_in(item)
    elif isinstance(value, Spec):
        yield value
        for name in _field_names(value):
            yield from specs_in(getattr(value, name))


def _field_names(spec: Any) -> list[str]:
    return [field.name for field in fields(spec)] if is_dataclass(spec) else []


def _is_external(cls: type) -> bool:
    package = cls.__module__.partition(".")[0]
    return package != "bayesmort" and package not in sys.stdlib_module_names


def _check_attributes_are_fields(spec: Spec) -> None:
    """Refuse an object with state that its JSON would leave out."""
    cls = type(spec)
    for name in sorted(vars(spec).keys() - _field_names(spec)):
        if not isinstance(getattr(cls, name, None), cached_property):
            raise Uncacheable(
                f"{cls.__name__}.{name} is not a dataclass field. Declare it as one, under "
                "@dataclass(frozen=True)."
            )


def _source_file(cls: type) -> Path:
    """Return the file that holds the code of the class as this process runs it."""
    module = sys.modules.get(cls.__module__)
    path = Path(getattr(module, "__file__", None) or "")
    # A class that a function makes may depend on the function's arguments.
    if getattr(module, cls.__qualname__, None) is not cls or not path.is_file():
        raise Uncacheable(
            f"{cls.__name__} is not defined at the top level of a Python file. Move it from the "
            "notebook or function to a file, and import it."
        )
    # Fits by the old code must not be stored under the hash of the new code.
    if path.stat().st_mtime > bayesmort.IMPORTED_AT:
        raise Uncacheable(f"{path} was edited while Python was running. Restart Python.")
    return path
