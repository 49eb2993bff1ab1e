"""Progress, and work in threads."""

import io
import signal
import sys
import threading
import time

import numpy as np
import pytest

import bayesmort as bm
from bayesmort import progress, threads
from bayesmort.cli import main


class Stream(io.StringIO):
    def __init__(self, terminal=False):
        super().__init__()
        self.terminal = terminal

    def isatty(self):
        return self.terminal

    def wait_for(self, words):
        deadline = time.monotonic() + 30
        while words not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.005)


class Notebook(Stream):
    __module__ = "ipykernel.iostream"


@pytest.fixture
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.002)


def test_a_log_gets_plain_lines(no_delay, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := Stream())
    with progress.step("Fitting"), progress.step("Sampling", 4):
        log.wait_for("Fitting: Sampling 0/4 (")
    assert "\r" not in log.getvalue()
    assert len(log.getvalue().splitlines()) <= 3


def test_a_notebooks_line_is_rewritten_and_then_cleared(no_delay, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Notebook())
    with progress.step("Sampling", 4) as step:
        stream.wait_for("\rSampling 0/4")
        step.done = 3
        stream.wait_for("\rSampling 3/4")
    assert "\n" not in stream.getvalue()
    assert stream.getvalue().split("\r")[-2].isspace()


def test_a_terminals_line_is_redrawn_and_makes_way_for_other_output(no_delay, monkeypatch):
    erase_line = "\x1b[2K"
    hide_cursor = "\x1b[?25l"
    show_cursor = "\x1b[?25h"
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal=True))
    # The brackets must not be read as rich's markup.
    with progress.step("Fitting [/men]", 4) as step:
        stream.wait_for("Fitting [/men] 0/4")
        progress.say("One is done")
        step.done = 3
        stream.wait_for("Fitting [/men] 3/4")
    written = stream.getvalue()
    assert f"{erase_line}One is done" in written and written.endswith(erase_line)
    assert written.rindex(show_cursor) > written.rindex(hide_cursor)


def test_a_closed_stream_does_not_stop_the_work(no_delay, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Notebook())
    with progress.step("Sampling"):
        stream.wait_for("Sampling")
        stream.close()


def test_a_short_step_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.002)
    with progress.step("Sampling"):
        time.sleep(0.05)
    assert capsys.readouterr().err == ""


def test_a_fit_shows_progress_unless_it_is_told_not_to(no_delay, small, capfd):
    bm.DynamicTrend().fit(small, seed=1, draws=10)
    assert "Fitting: Importance sampling" in capfd.readouterr().err
    for model in (bm.DynamicTrend(), bm.LeeCarter()):
        model.fit(small, seed=1, progress=False)
    assert capfd.readouterr() == ("", "")


def test_a_report_and_a_batch_show_progress_unless_told_not_to(
    no_delay, small_fit, tmp_path, capfd
):
    fits = {"a": small_fit, "b": small_fit}
    for shown in (True, False):
        bm.report(fits, tmp_path / "page.html", progress=shown)
        bm.fit_each(bm.DynamicTrend(), small_fit.data, draws=100, progress=shown)
        printed = capfd.readouterr().err
        assert all(words in printed for words in ("Reporting", "Fitting", "[1/1]")) == shown
        assert bool(printed) == shown


def test_the_quiet_flag(no_delay, small_fit, tmp_path, capfd):
    for name in "ab":
        small_fit.save(tmp_path / f"{name}.nc")
    command = ["compare", *(str(tmp_path / f"{name}.nc") for name in "ab")]
    for flags, shown in (([], True), (["--quiet"], False)):
        assert main([*command, "--out", str(tmp_path / "page.html"), *flags]) == 0
        assert ("Drawing the report" in capfd.readouterr().err) == shown


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_leaves_the_rest_of_the_work_undone(cores, request):
    # A job in the background starts with interrupts ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    started = []
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def work(item):
        started.append(item)
        if item == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        threads.each("Working", work, range(1000), cores)
    assert len(started) < 10


def test_a_fit_does_not_depend_on_the_cores(small, monkeypatch):
    monkeypatch.setattr("bayesmort.inference.laplace.layout._WORTH_THREADS", 0)
    one, two = (bm.DynamicTrend().fit(small, seed=1, draws=20, cores=n).rates for n in (1, 2))
    np.testing.assert_array_equal(one, two)
