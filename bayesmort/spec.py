"""Immutable descriptions of models and their components, and their JSON form."""

import dataclasses
from typing import Any

# Every subclass of Spec that has been defined, by its name.
KINDS: dict[str, type] = {}


class Spec:
    """A frozen dataclass that can be written as JSON and rebuilt from the name of its class."""

    def __init_subclass__(cls) -> None:
        existing = KINDS.get(cls.__name__)
        if (
            existing
            and existing.__module__.startswith("bayesmort.")
            and existing.__module__ != cls.__module__
        ):
            raise TypeError(f"bayesmort has a component named {cls.__name__}. Choose another name.")
        KINDS[cls.__name__] = cls

    def set_fields(self, **values: object) -> None:
        """Set fields although the instance is frozen, as `__post_init__` does to normalise them."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def to_plain(value: Any) -> Any:
    """Convert a description to JSON types. A `Spec` becomes a dict, with its class as "kind"."""
    if isinstance(value, Spec) and dataclasses.is_dataclass(value):
        fields = {f.name: to_plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    return value.item() if hasattr(value, "item") else value


def from_plain(value: Any) -> Any:
    """Rebuild a description from `to_plain`'s result. Only subclasses of `Spec` are called."""
    if isinstance(value, list):
        return tuple(from_plain(item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {name: from_plain(item) for name, item in value.items()}
    kind = fields.pop("kind")
    if kind not in KINDS:
        raise ValueError(f"the model has a part named {kind!r}; import the code that defines it")
    # A preset derives some fields itself. Restore the saved ones, as its defaults may have changed.
    derived = {f.name for f in dataclasses.fields(KINDS[kind]) if not f.init}
    spec = KINDS[kind](**{name: item for name, item in fields.items() if name not in derived})
    spec.set_fields(**{name: item for name, item in fields.items() if name in derived})
    return spec
