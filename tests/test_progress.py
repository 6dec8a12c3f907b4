"""Long calls show one bar, quiet ones none, and Ctrl-C leaves nothing behind."""

import io
import itertools
import sys
import threading

import pytest
from support import fit, simulate

from mamiss import ModelAverage, progress

FORMULA = "y ~ a + b + c"


def model(**options):
    data = simulate(n=150)
    data.loc[:20, "b"] = None
    return ModelAverage.from_formula(FORMULA, data, **options)


CALLS = {
    "Candidates": lambda **how: model().fit(**how),
    "Stepwise search": lambda **how: model(candidates="stepwise").fit(**how),
    "Folds": lambda **how: model().fit("cv", **how),
    "Splits": lambda **how: model(missing="drop").fit("arm", **how),
    "Imputing": lambda **how: model(missing="impute").fit(**how),
    "Predicting patterns": lambda **how: model().fit(**how).fittedvalues,
    "Standard errors": lambda **how: model().fit(cov_type="HC3", **how).bse,
    "Marginal effects": lambda **how: model().fit(**how).get_margeff(),
    "Bootstrap": lambda **how: model().fit(progress=False).bootstrap(4, **how),
}


@pytest.mark.parametrize("label", CALLS)
def test_a_long_call_shows_its_stage_unless_told_not_to(label, impatient, capsys):
    CALLS[label]()
    assert label in capsys.readouterr().err
    CALLS[label](progress=False)
    assert capsys.readouterr().err == ""


def test_a_short_call_is_quiet(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", lambda: 0.0)
    assert len(fit(FORMULA, simulate()).fittedvalues)
    assert capsys.readouterr().err == ""


def test_inner_stages_do_not_replace_the_outer_count(impatient, capsys):
    res = model().fit(progress=False)
    res.bootstrap(4)
    assert "Candidates" not in capsys.readouterr().err


@pytest.mark.parametrize("after", [2, 5, 9])
def test_results_are_whole_after_an_interrupt(after, impatient, monkeypatch):
    expected, res, draws = model().fit().fittedvalues, model().fit(), []
    original = progress._Call.draw

    def draw(call):
        original(call)
        draws.append(call)
        if len(draws) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress._Call, "draw", draw)
    with pytest.raises(KeyboardInterrupt):
        _ = res.fittedvalues
    assert progress._CALL.get() is None and draws[-1].bar.disable  # closed
    assert res.fittedvalues.equals(expected)


@pytest.mark.parametrize("write", [1, 2, 3, 4])
def test_an_interrupt_inside_the_bar_blocks_no_other_thread(write, impatient, monkeypatch):
    """The thread that keeps the bar alive would wait for the lock, and the fit for that thread."""
    writes, free = itertools.count(1), []

    class Interrupted(io.StringIO):
        def write(self, text):
            if "Waiting" in text and next(writes) == write:
                raise KeyboardInterrupt
            return super().write(text)

    def try_the_locks():
        for lock in progress.tqdm.get_lock().locks:
            free.append(lock.acquire(timeout=5))
            if free[-1]:
                lock.release()

    monkeypatch.setattr(sys, "stderr", Interrupted())
    with pytest.raises(KeyboardInterrupt), progress.stage("Waiting", 5) as work:
        list(work.each(range(5)))
    other = threading.Thread(target=try_the_locks)
    other.start()
    other.join()
    assert free and all(free)


def test_the_bar_lives_while_workers_are_awaited(impatient, monkeypatch):
    drawn = threading.Event()
    with progress.stage("Waiting", 5), progress.ticking():
        monkeypatch.setattr(progress._Call, "draw", lambda call: drawn.set())
        assert drawn.wait(60)


def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys):
    clock = itertools.count(step=0.1)
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.stage("Bootstrap", 3600) as work:  # six minutes
        list(work.each(range(3600)))
    written = capsys.readouterr().err
    assert "\r" not in written and 10 <= len(written.splitlines()) <= 13
    assert written.splitlines()[-1].startswith("Bootstrap: 3,")


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, closed()], ids=["none", "closed"])
def test_a_fit_needs_no_stream(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert model().fit(progress=True).bootstrap(3, progress=True).draws.shape == (3, 4)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("stream", [Terminal, Notebook])
def test_a_terminal_or_a_notebook_gets_a_bar(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    model().fit(progress=True)
    assert "\r" in sys.stderr.getvalue()
