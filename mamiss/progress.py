"""One progress bar for each long call, however deeply its loops are nested.

A loop declares itself as a *stage*, and counts its steps::

    with stage("Bootstrap", total=n_replications) as work:
        for _ in range(n_replications):
            ...
            work.advance()

The outermost stage opens a *call*, which all the stages inside it share. The bar shows the
outermost stage that counts its steps, and every step inside that keeps the clock running. A loop
that cannot count calls `beat`. Away from a terminal or notebook, as in a log, a line is written
now and then in place of the bar.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import wraps
from threading import Event, Lock, Thread
from time import monotonic, time
from typing import Any, TypeVar, cast

from tqdm import tqdm

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])

# These times are round figures. By default a call shows nothing until it has taken this long.
QUIET_SECONDS = 2.0
# A bar is redrawn often enough to look alive, and a log gets lines rarely enough to stay short.
_REFRESH_SECONDS = 0.2
_LOG_SECONDS = 30.0
# `ticking` waits this much longer than a refresh, so that the bar is due whenever it wakes.
_TICK_MARGIN_SECONDS = 0.1

# A notebook can redraw a bar, but its stream denies being a terminal, just as that of a log does.
_NOTEBOOK_MODULES = ("ipykernel", "marimo")
# These are raised when there is no stream, or when it is closed.
_STREAM_ERRORS = (AttributeError, OSError, ValueError)


@dataclass(eq=False)
class Stage:
    """The progress of one loop.

    Attributes
    ----------
    label : str
        The title of its bar.
    total : int or None
        The number of its steps, if that is known.
    done : int
        The number of steps that are finished.
    began : float
        The time at which it started, in seconds since the epoch.
    """

    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time)

    def advance(self, steps: int = 1) -> None:
        """Count finished steps, and redraw the bar if that is due."""
        self.done += steps
        beat()

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, and count a step after each."""
        for item in items:
            yield item
            self.advance()


class _Bar(tqdm):
    """A tqdm bar that redraws itself without taking tqdm's lock."""

    def refresh(self, nolock: bool = True, lock_args: Any = None) -> Any:
        # Ctrl-C in the middle of tqdm's own refresh leaves its lock held, and the next thread
        # to draw then waits for ever. `_Call.lock` keeps our threads apart instead.
        return super().refresh(nolock=True)


@dataclass
class _Call:
    """The progress of one long call.

    Attributes
    ----------
    next_draw_time : float
        When the progress is next due to be shown, on the monotonic clock.
    stages : list of Stage
        The stages that are open, the outermost first.
    bar, bar_stage
        The bar on the screen and the stage that it shows, or None before the first is drawn.
    lock : Lock
        The lock that a thread holds while it draws.
    """

    next_draw_time: float
    stages: list[Stage] = field(default_factory=list)
    bar: _Bar | None = None
    bar_stage: Stage | None = None
    lock: Lock = field(default_factory=Lock)

    def draw(self) -> None:
        """Show the progress as a bar, or as a line of a log, and set the time of the next draw."""
        shown_stage = self._stage_to_show()
        if _can_redraw(sys.stderr):
            self._redraw_bar(shown_stage)
            self.next_draw_time = monotonic() + _REFRESH_SECONDS
        else:
            _write_log_line(shown_stage)
            self.next_draw_time = monotonic() + _LOG_SECONDS

    def _stage_to_show(self) -> Stage:
        """Return the outermost stage that counts several steps, or else the outermost of all."""
        for open_stage in self.stages:
            if open_stage.total is not None and open_stage.total > 1:
                return open_stage
        return self.stages[0]

    def _redraw_bar(self, shown_stage: Stage) -> None:
        """Update the bar, after replacing it if it showed another stage."""
        if shown_stage is not self.bar_stage or self.bar is None:
            self.close()
            # Without a count of steps, only the elapsed time can be shown.
            bar_format = None if shown_stage.total else "{desc}: {elapsed}"
            self.bar_stage = shown_stage
            self.bar = _Bar(
                total=shown_stage.total, desc=shown_stage.label, leave=False, bar_format=bar_format
            )
            # Its clock and its rate must count the quiet wait too.
            self.bar.start_t = shown_stage.began

        self.bar.total = shown_stage.total
        self.bar.n = shown_stage.done
        self.bar.refresh()

    def close(self) -> None:
        """Remove the bar from the screen, if there is one."""
        if self.bar is not None:
            self.bar.close()


def _can_redraw(stream: Any) -> bool:
    """Return whether the stream belongs to a terminal or a notebook."""
    try:
        return stream.isatty() or type(stream).__module__.startswith(_NOTEBOOK_MODULES)
    except _STREAM_ERRORS:
        return False


def _write_log_line(shown_stage: Stage) -> None:
    """Write a line such as "Bootstrap: 300 of 1,000, 00:30" to the standard error stream."""
    steps = ""
    if shown_stage.total:
        steps = f"{shown_stage.done:,} of {shown_stage.total:,}, "
    with suppress(*_STREAM_ERRORS):
        elapsed = tqdm.format_interval(time() - shown_stage.began)
        sys.stderr.write(f"{shown_stage.label}: {steps}{elapsed}\n")
        sys.stderr.flush()


# The call that is in progress, if any. As a context variable it is separate for each thread.
_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def stage(label: str, total: int | None = None, progress: bool | None = None) -> Iterator[Stage]:
    """Open a stage of work, which has `total` steps if they can be counted.

    With `progress` True the bar appears at once, with False never, and with None once the work
    proves long. Only the outermost stage's `progress` counts.
    """
    call = _CALL.get()
    reset_token = None  # Only the outermost stage has one, and ends the call.
    if call is None:
        call = _Call(next_draw_time=monotonic() + _seconds_before_first_draw(progress))
        reset_token = _CALL.set(call)

    call.stages.append(Stage(label, total))
    try:
        beat()
        yield call.stages[-1]
    finally:
        call.stages.pop()
        if reset_token is not None:
            _CALL.reset(reset_token)
            call.close()


def _seconds_before_first_draw(progress: bool | None) -> float:
    if progress is None:
        return QUIET_SECONDS
    return 0.0 if progress else float("inf")


def beat() -> None:
    """Redraw the bar if that is due. A loop that cannot count its steps calls this."""
    call = _CALL.get()
    if call is not None and monotonic() >= call.next_draw_time:
        with call.lock:
            call.draw()


def advance(steps: int) -> None:
    """Count steps of the innermost stage, from code that is far inside it."""
    call = _CALL.get()
    if call is not None:
        call.stages[-1].advance(steps)


@contextmanager
def ticking() -> Iterator[None]:
    """Keep the bar alive from a second thread, while this thread waits for workers."""
    finished = Event()

    def tick() -> None:
        while not finished.wait(_REFRESH_SECONDS + _TICK_MARGIN_SECONDS):
            beat()

    # The new thread runs in a copy of this one's context, so that it sees the same call.
    thread = Thread(target=copy_context().run, args=(tick,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def shows_progress(label: str) -> Callable[[Method], Method]:
    """Return a decorator that runs a slow method, such as one of the results, as a stage.

    The method's object must keep the fit's ``progress`` option as `_progress`. If that is False
    the method stays quiet, and otherwise it shows a bar once it proves long.
    """

    def decorate(method: Method) -> Method:
        @wraps(method)
        def run_as_stage(self: Any, *args: Any, **kwargs: Any) -> Any:
            progress = False if self._progress is False else None
            with stage(label, progress=progress):
                return method(self, *args, **kwargs)

        return cast(Method, run_as_stage)

    return decorate
