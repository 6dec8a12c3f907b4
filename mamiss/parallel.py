"""Seeded work through joblib."""

from __future__ import annotations

import secrets
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

from .checks import check_count
from .exceptions import MamissError
from .progress import stage, ticking

Result = TypeVar("Result")

_BATCHES = 200
_MOST_WORKERS = 1024
# Seeds from here on stand for an integer that was drawn from a generator.
_DRAWN = 10**21


def draw_seed(rng: Any) -> int:
    """One integer from the user's seed or generator, which fixes all later draws."""
    if isinstance(rng, Integral) and 0 <= int(rng) - _DRAWN < 2**63:
        return int(rng) - _DRAWN
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise MamissError(
            f"rng must be a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from None


def repeatable(rng: Any, default: int | None) -> int:
    """An integer that, passed as `rng`, gives the draws that this `rng` gives."""
    if rng is None:
        return secrets.randbits(32) if default is None else default
    drawn = draw_seed(rng)
    return int(rng) if isinstance(rng, Integral) else _DRAWN + drawn


def check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise MamissError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if n_jobs is not None and int(n_jobs) > 0:
        check_count("n_jobs", n_jobs, most=_MOST_WORKERS)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """For work on small matrices, where BLAS threads mostly wait for each other."""
    return _controller().limit(limits=1, user_api="blas") if wanted else nullcontext()


def _run_batch(task: Callable[[int], Result], batch: Sequence[int]) -> list[Result]:
    # BLAS rounds differently with each thread count; one thread everywhere keeps
    # results identical for every n_jobs. A worker draws no bar of its own.
    with one_thread(), stage("", progress=False):
        return [task(index) for index in batch]


def _dispatch(
    task: Callable[[int], Result], batches: Sequence[range], n_jobs: int | None
) -> Generator[list[Result], None, None]:
    parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    return parallel(delayed(_run_batch)(task, batch) for batch in batches)


def run_tasks(
    task: Callable[[int], Result], count: int, *, n_jobs: int | None, label: str
) -> list[Result]:
    """Run a task for each number below `count`, in parallel, and list the results in order."""
    size, found = -(-count // _BATCHES), list[Result]()
    batches = [range(i, min(i + size, count)) for i in range(0, count, size)]
    # The outer limit stops threads of one process from undoing each other's.
    waiting = ticking() if effective_n_jobs(n_jobs) > 1 else nullcontext()
    with stage(label, count) as work, one_thread(), waiting:
        finished = _dispatch(task, batches, n_jobs)
        try:
            for results in finished:
                found += results
                work.advance(len(results))
        finally:
            # Closing cancels what is queued, which is the point after Ctrl-C.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="joblib")
                finished.close()
    return found
