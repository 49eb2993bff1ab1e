"""The `report` and `compare` commands."""

from typing import Any


def register(commands: Any) -> None:
    pass
