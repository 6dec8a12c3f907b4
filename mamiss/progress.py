"""One progress bar for each long call, however deep the work is.

A loop declares itself with `stage`. The bar shows the outermost stage that counts its steps, and
every step inside that keeps the clock running. Away from a terminal or notebook, as in a log, a
line is written now and then instead.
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

QUIET_SECONDS = 2.0
_REFRESH_SECONDS, _LOG_SECONDS = 0.2, 30.0
# A notebook can redraw a bar, but its stream denies being a terminal, just as that of a log does.
_NOTEBOOKS = ("ipykernel", "marimo")


@dataclass(eq=False)
class Stage:
    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time)

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        beat()

    def each(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            yield item
            self.advance()


class _Bar(tqdm):
    def refresh(self, nolock: bool = True, lock_args: Any = None) -> Any:
        # Ctrl-C in the middle of tqdm's own refresh leaves its lock held, and the next thread
        # to draw then waits for ever. `_Call.lock` keeps our threads apart instead.
        return super().refresh(nolock=True)


@dataclass
class _Call:
    """The progress of one long call. `due` is when the bar is next drawn."""

    due: float
    stages: list[Stage] = field(default_factory=list)
    bar: _Bar | None = None
    shown: Stage | None = None
    lock: Lock = field(default_factory=Lock)

    def draw(self) -> None:
        shown = next((s for s in self.stages if (s.total or 0) > 1), self.stages[0])
        if _can_redraw(sys.stderr):
            self._redraw(shown)
            self.due = monotonic() + _REFRESH_SECONDS
            return
        count = f"{shown.done:,} of {shown.total:,}, " if shown.total else ""
        with suppress(AttributeError, OSError, ValueError):  # there is no stream, or it is closed
            sys.stderr.write(
                f"{shown.label}: {count}{tqdm.format_interval(time() - shown.began)}\n"
            )
            sys.stderr.flush()
        self.due = monotonic() + _LOG_SECONDS

    def _redraw(self, current: Stage) -> None:
        if current is not self.shown or self.bar is None:
            self.close()
            layout = None if current.total else "{desc}: {elapsed}"
            self.shown = current
            self.bar = _Bar(total=current.total, desc=current.label, leave=False, bar_format=layout)
            self.bar.start_t = current.began  # so that its clock and rate count the quiet wait
        self.bar.total, self.bar.n = current.total, current.done
        self.bar.refresh()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def _can_redraw(stream: Any) -> bool:
    with suppress(AttributeError, OSError, ValueError):
        return stream.isatty() or type(stream).__module__.startswith(_NOTEBOOKS)
    return False


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


def beat() -> None:
    """A sign of life, for a loop that cannot count its steps."""
    call = _CALL.get()
    if call is not None and monotonic() >= call.due:
        with call.lock:
            call.draw()


@contextmanager
def ticking() -> Iterator[None]:
    """Keep the bar alive while this thread waits for workers."""
    over = Event()

    def tick() -> None:
        while not over.wait(_REFRESH_SECONDS + 0.1):
            beat()

    thread = Thread(target=copy_context().run, args=(tick,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


def advance(steps: int) -> None:
    """Count steps of the innermost stage, from code that is far inside it."""
    call = _CALL.get()
    if call is not None:
        call.stages[-1].advance(steps)


@contextmanager
def stage(label: str, total: int | None = None, progress: bool | None = None) -> Iterator[Stage]:
    """Only the outermost stage's `progress` counts. None waits until the work proves long."""
    call, token = _CALL.get(), None
    if call is None:
        wait = QUIET_SECONDS if progress is None else 0.0 if progress else float("inf")
        call = _Call(monotonic() + wait)
        token = _CALL.set(call)
    call.stages.append(Stage(label, total))
    try:
        beat()
        yield call.stages[-1]
    finally:
        call.stages.pop()
        if token is not None:
            _CALL.reset(token)
            call.close()


def watched(label: str) -> Callable[[Method], Method]:
    """For a method that may take long, of an object that has the fit's `_progress`."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def run(self: Any, *args: Any, **options: Any) -> Any:
            with stage(label, progress=False if self._progress is False else None):
                return method(self, *args, **options)

        return cast(Method, run)

    return decorate
