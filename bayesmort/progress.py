"""Showing what a long step is doing: on one line in a terminal or a notebook, or as lines in a log.

Steps nest, and nothing shows until the outermost has lasted two seconds.
"""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TextIO

_DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.2
_LOG_INTERVAL_SECONDS = 10.0
# A missing or closed stream must not stop the work.
_STREAM_ERRORS = (AttributeError, OSError, ValueError)


@dataclass
class Step:
    """A named stage of work, in which `done` of `total` items are finished."""

    name: str
    total: int | None = None
    done: int = 0

    def __str__(self) -> str:
        if self.total and self.total > 1:
            return f"{self.name} {self.done}/{self.total}"
        return f"{self.name} {self.done}" if self.done and not self.total else self.name


def _describe(steps: Sequence[Step], seconds: float) -> str:
    return f"{': '.join(map(str, steps))} ({seconds:.0f} s)"


class _TerminalLine:
    """A line that rich redraws in place."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._live: Any = None

    def show(self, steps: Sequence[Step], seconds: float) -> None:
        # These imports wait until now, so that a short job does not pay for them.
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            self._live = Live(
                console=Console(file=self._stream),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
        self._live.update(Text(_describe(steps, seconds)), refresh=True)

    def clear(self) -> None:
        if self._live is not None:
            self._live.stop()
            self._live = None


class _NotebookLine:
    """A line that is overwritten after a carriage return. rich would need ipywidgets for this."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._width = 0

    def show(self, steps: Sequence[Step], seconds: float) -> None:
        line = _describe(steps, seconds).ljust(self._width)
        print(f"\r{line}", end="", file=self._stream, flush=True)
        self._width = len(line)

    def clear(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=self._stream, flush=True)
            self._width = 0


class _Log:
    """A new line whenever the two outermost steps change, and otherwise every few seconds."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._names: list[str] = []
        self._written_at = 0.0

    def show(self, steps: Sequence[Step], seconds: float) -> None:
        names = [step.name for step in steps[:2]]
        if names != self._names or seconds > self._written_at + _LOG_INTERVAL_SECONDS:
            self._stream.write(f"{_describe(steps, seconds)}\n")
            self._stream.flush()
            self._names = names
            self._written_at = seconds

    def clear(self) -> None:
        """Do nothing, since a log keeps its lines."""


def _output_for(stream: TextIO) -> _TerminalLine | _NotebookLine | _Log:
    if type(stream).__module__.startswith("ipykernel"):
        return _NotebookLine(stream)
    return _TerminalLine(stream) if stream and stream.isatty() else _Log(stream)


class _Display(threading.Thread):
    """Shows the open steps from a thread, since compiled code may not return to Python for long."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.steps: list[Step] = []
        self._output = _output_for(sys.stderr)
        self._began = time.monotonic()
        self._finished = threading.Event()
        self._lock = threading.Lock()
        self._paused = False

    def run(self) -> None:
        with suppress(*_STREAM_ERRORS):
            while not self._finished.wait(_REFRESH_SECONDS):
                seconds = time.monotonic() - self._began
                steps = list(self.steps)
                with self._lock:
                    if steps and seconds >= _DELAY_SECONDS and not self._paused:
                        self._output.show(steps, seconds)

    def pause(self) -> None:
        """Clear the line, and show nothing until `resume`."""
        with self._lock, suppress(*_STREAM_ERRORS):
            self._paused = True
            self._output.clear()

    def resume(self) -> None:
        self._paused = False

    def finish(self) -> None:
        self._finished.set()
        self.pause()


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def quiet(on: bool = True) -> Iterator[None]:
    """Inside `with bm.quiet():` nothing shows progress. Warnings still show."""
    token = _quiet.set(on or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def step(name: str, total: int | None = None) -> Iterator[Step]:
    """Show a step while the block runs. The caller may count finished items in its `done`."""
    current = Step(name, total)
    if _quiet.get():
        yield current
        return
    outer = _display.get()
    display = outer or _Display()
    token = _display.set(display)
    display.steps.append(current)
    try:
        if not outer:
            display.start()
        yield current
    finally:
        display.steps.pop()
        _display.reset(token)
        if not outer:
            display.finish()


@contextmanager
def sampler_bar() -> Iterator[bool]:
    """Yield whether a sampler should show its progress bar, and hide our line while it does."""
    wanted = not _quiet.get() and not isinstance(_output_for(sys.stderr), _Log)
    display = _display.get()
    if wanted and display:
        display.pause()
    try:
        yield wanted
    finally:
        if display:
            display.resume()


def say(line: str) -> None:
    """Print a permanent line on standard error, unless progress is switched off."""
    if not _quiet.get():
        with sampler_bar():
            print(line, file=sys.stderr)
