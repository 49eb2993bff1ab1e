"""Saying what a long step is doing: on one line in a terminal or a notebook, and plainly in a log.

Steps nest, and nothing shows until the outermost has lasted two seconds.
"""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_PATIENCE = 2.0
_TICK = 0.2
# A log gets a line when the outer steps change, or after so many seconds.
_LOG_EVERY = 10.0


@dataclass
class Step:
    name: str
    total: int | None = None
    done: int = 0

    def __str__(self) -> str:
        if self.total and self.total > 1:
            return f"{self.name} {self.done}/{self.total}"
        return f"{self.name} {self.done}" if self.done and not self.total else self.name


class _Display(threading.Thread):
    """A thread of its own, so that it also shows steps that never return to Python."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.steps: list[Step] = []
        self.paused, self.finished, self._lock = False, threading.Event(), threading.Lock()
        self._stream, self._live, self._began = sys.stderr, is_live(), time.monotonic()
        self._width, self._logged, self._logged_at = 0, [""], 0.0

    def run(self) -> None:
        while not self.finished.wait(_TICK):
            seconds, steps = time.monotonic() - self._began, list(self.steps)
            if seconds < _PATIENCE or not steps:
                continue
            line, names = (
                f"{': '.join(map(str, steps))} ({seconds:.0f} s)",
                [s.name for s in steps[:2]],
            )
            if self._live:
                self.rewrite(line[: shutil.get_terminal_size().columns - 1])
            elif names != self._logged or seconds > self._logged_at + _LOG_EVERY:
                self._logged, self._logged_at = names, seconds
                self._write(f"{line}\n")

    def rewrite(self, line: str) -> None:
        with self._lock:
            line = "" if self.paused else line
            if line or self._width:
                self._write(f"\r{line:{self._width}}" if line else f"\r{'':{self._width}}\r")
            self._width = len(line)

    def _write(self, text: str) -> None:
        try:
            self._stream.write(text)
            self._stream.flush()
        except (AttributeError, OSError, ValueError):
            self.finished.set()  # There is nowhere to write, and the work matters more.


_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_display: ContextVar[_Display | None] = ContextVar("display", default=None)


def is_live() -> bool:
    """Whether a line can be rewritten."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())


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
    """The caller may count in the step's `done`."""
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
            display.finished.set()
            display.join()
            display.rewrite("")


@contextmanager
def own_bar() -> Iterator[bool]:
    """For a sampler that has a bar: whether it should show it, while ours makes way."""
    wanted, display = is_live() and not _quiet.get(), _display.get()
    if wanted and display:
        display.paused = True
        display.rewrite("")
    try:
        yield wanted
    finally:
        if display:
            display.paused = False


def say(line: str) -> None:
    """A line that stays."""
    if not _quiet.get():
        with own_bar():
            print(line, file=sys.stderr)
