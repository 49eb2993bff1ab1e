"""Figures that a second process draws."""

import loky
import pytest
from matplotlib.figure import Figure

from bayesmort.plotting import png


def figure(title="Deaths"):
    drawn = Figure((2, 2))
    ax = drawn.subplots()
    ax.set_title(title)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    return drawn


def test_a_second_process_draws_the_same_image_and_hides_no_warning(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    expected = str(png.encoded(figure()))
    with png.drawing_in_parallel():
        with monkeypatch.context() as patch:
            patch.setattr(png, "_draw", None)  # This process must not draw it.
            assert str(png.encoded(figure())) == expected
        with pytest.warns(UserWarning, match="missing from font"):
            assert str(png.encoded(figure("死"))) != expected


def test_a_figure_is_drawn_here_if_no_process_can_start(monkeypatch):
    def refuse(*_, **__):
        raise OSError

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    with png.drawing_in_parallel():
        image = str(png.encoded(figure()))
    assert image == str(png.encoded(figure()))
