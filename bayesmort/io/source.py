"""The origin of rows, and the notes and warnings that a reader collects about them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from bayesmort.errors import DataError, warn_the_caller


class WarningNote(str):
    """A note that is also raised as a DataWarning."""


class UnusedColumnNote(str):
    """A note on a column that the reader does not use, although a later step may."""


@dataclass(frozen=True, eq=False)
class Source:
    """A file, sheet or frame. All the sources of one reading share a list of notes."""

    name: str
    notes: list[str] = field(default_factory=list)
    unit: str = "line"
    separator: str = ","
    encoding_guessed: bool = False

    def error(self, row: object, message: object) -> DataError:
        return DataError(f"{self.name}, {self.unit} {row}: {message}")

    def note(self, sentence: str) -> None:
        self.notes.append(f"{self.name}: {sentence}")

    def note_unused(self, sentence: str) -> None:
        self.notes.append(UnusedColumnNote(f"{self.name}: {sentence}"))

    def warn(self, sentence: str) -> None:
        """Add a note that will also be raised as a DataWarning when the reading ends."""
        self.notes.append(WarningNote(f"{self.name}: {sentence}"))


def raise_warnings(notes: Iterable[str]) -> None:
    """Raise a DataWarning for each distinct note that was added as a warning."""
    for warning in dict.fromkeys(note for note in notes if isinstance(note, WarningNote)):
        warn_the_caller(str(warning))
