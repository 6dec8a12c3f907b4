"""Seeds, and parallel work through joblib whose results do not depend on the number of workers.

Two things secure that. The user's ``rng`` becomes one integer here, from which each task, such as
an imputation or a bootstrap replication, derives a seed of its own. And every task runs on one BLAS
thread, because BLAS rounds differently with each number of threads.
"""

from __future__ import annotations

import math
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

# Tasks are sent to the workers in at most this many batches. It is a round figure: few enough that
# sending the data costs little, and enough to share the work evenly and to move the progress bar.
_MAX_BATCHES = 200
# A larger `n_jobs` is taken for a mistake, and refused before any worker starts.
_MAX_WORKERS = 1024

# The seeds that `draw_seed` returns lie below this limit.
_SEED_LIMIT = 2**63
# `rng=_DRAWN_SEED_OFFSET + seed` stands for that seed itself, so that a fit whose seed came from a
# generator can be repeated with an integer. The offset is a round number far above ordinary seeds.
_DRAWN_SEED_OFFSET = 10**21


# Seeds


def draw_seed(rng: Any) -> int:
    """Return one integer from the user's seed or generator, which fixes all later draws."""
    if isinstance(rng, Integral):
        drawn_seed = int(rng) - _DRAWN_SEED_OFFSET
        if 0 <= drawn_seed < _SEED_LIMIT:
            return drawn_seed
    try:
        return int(np.random.default_rng(rng).integers(_SEED_LIMIT))
    except (TypeError, ValueError):
        raise MamissError(
            f"rng must be a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from None


def repeatable_seed(rng: Any, default: int | None) -> int:
    """Return an integer that, passed as ``rng``, gives the draws that this `rng` gives.

    If `rng` is None, this is the `default`, or a new random seed if that is None too.
    """
    if rng is None:
        return secrets.randbits(32) if default is None else default

    drawn_seed = draw_seed(rng)  # This also refuses an invalid integer.
    if isinstance(rng, Integral):
        return int(rng)
    return _DRAWN_SEED_OFFSET + drawn_seed


# Threads and workers


def check_jobs(n_jobs: Any) -> None:
    """Refuse an invalid `n_jobs`. As in joblib, a negative one counts back from all the cores."""
    if n_jobs is None:
        return
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise MamissError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if int(n_jobs) > 0:
        check_count("n_jobs", n_jobs, most=_MAX_WORKERS)


@cache
def _thread_controller() -> ThreadpoolController:
    """Return a controller that is made only once, because it has to search the loaded libraries."""
    return ThreadpoolController()


def one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread, or one that does nothing if not `wanted`.

    It serves work on small matrices, where BLAS threads mostly wait for each other.
    """
    if not wanted:
        return nullcontext()
    return _thread_controller().limit(limits=1, user_api="blas")


def run_tasks(
    task: Callable[[int], Result], n_tasks: int, *, n_jobs: int | None, label: str
) -> list[Result]:
    """Return ``[task(0), ..., task(n_tasks - 1)]``, computed in parallel.

    `label` is the title of the progress bar.
    """
    batch_size = max(math.ceil(n_tasks / _MAX_BATCHES), 1)
    batch_starts = range(0, n_tasks, batch_size)
    batches = [range(start, min(start + batch_size, n_tasks)) for start in batch_starts]

    has_workers = effective_n_jobs(n_jobs) > 1
    keep_bar_alive = ticking() if has_workers else nullcontext()

    results: list[Result] = []
    # Each batch sets a limit of one thread too. This outer limit stops workers that are threads of
    # one process from undoing each other's.
    with stage(label, n_tasks) as progress, one_thread(), keep_bar_alive:
        finished_batches = _dispatch(task, batches, n_jobs)
        try:
            for batch_results in finished_batches:
                results += batch_results
                progress.advance(len(batch_results))
        finally:
            # After Ctrl-C or an error, closing cancels the queued batches. joblib warns of that.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="joblib")
                finished_batches.close()
    return results


def _dispatch(
    task: Callable[[int], Result], batches: Sequence[range], n_jobs: int | None
) -> Generator[list[Result], None, None]:
    """Send the batches to joblib, and return a generator of their results in order."""
    parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    return parallel(delayed(_run_batch)(task, batch) for batch in batches)


def _run_batch(task: Callable[[int], Result], batch: Sequence[int]) -> list[Result]:
    """Run some tasks in a worker, on one BLAS thread and without a progress bar of its own."""
    with one_thread(), stage("", progress=False):
        return [task(number) for number in batch]
