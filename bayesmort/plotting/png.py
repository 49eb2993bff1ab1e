"""Finished figures as PNG images, drawn here or by a second process while this one goes on."""

import base64
import io
import signal
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 120
# An idle helper ends after this time, so that it cannot outlive a killed command for long.
_IDLE_SECONDS = 300
_helper: ContextVar[Executor | None] = ContextVar("helper", default=None)


@contextmanager
def drawing_in_parallel() -> Iterator[None]:
    """Let a second process draw the figures of this block, if there is a core for it.

    That process takes about a second to start, so begin the block well before its first figure.
    """
    from loky import ProcessPoolExecutor, cpu_count

    helper = None
    # Some systems allow no further processes, and the figures are then drawn here.
    with suppress(OSError, NotImplementedError):
        if cpu_count() > 1:
            started = ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
            started.submit(_prepare)
            helper = started
    token = _helper.set(helper)
    try:
        yield
    finally:
        _helper.reset(token)
        if helper:
            helper.shutdown(kill_workers=True)


def encoded(figure: "Figure") -> object:
    """Return an object whose text is the figure as a PNG image in base 64."""
    if helper := _helper.get():
        with suppress(RuntimeError):  # The helper has died.
            return _Pending(figure, helper.submit(_draw_without_warnings, figure))
    return _draw(figure)


class _Pending:
    """An image that the helper is drawing. Its text waits for it."""

    def __init__(self, figure: "Figure", drawn: Future) -> None:
        self._figure = figure
        self._drawn = drawn

    def __str__(self) -> str:
        # Drawing it again here shows any warning or error where the user expects it.
        return _draw(self._figure) if self._drawn.exception() else self._drawn.result()


def _prepare() -> None:
    """Import Matplotlib in the helper, and leave Ctrl+C to the process that started it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import matplotlib.backends.backend_agg
    import matplotlib.figure  # noqa: F401


def _draw_without_warnings(figure: "Figure") -> str:
    with warnings.catch_warnings(action="error", category=UserWarning):
        return _draw(figure)


def _draw(figure: "Figure") -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    file = io.BytesIO()
    # `savefig` would draw it twice, the first time only for the layout.
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(_DOTS_PER_INCH)
    canvas.print_png(file, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
