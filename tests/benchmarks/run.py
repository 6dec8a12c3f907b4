"""Time the workloads beside their baselines, and print a Markdown table.

Any target that is missed is named below it, and the exit status is then 1.
A wrong answer stops the run.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from functools import cache, partial
from pathlib import Path

import numpy as np
from baselines import loop
from frames import simulate
from workloads import WORKLOADS

MOST_GROWTH, LONG = 12, 5
HEADER = (
    "Workload", "Seconds", "Baseline, s", "Ratio", "Peak MB", "10 x rows: time",
    "10 x rows: memory", "R, s",
)  # fmt: skip


def seconds(runs, *tasks, warm_ups=1):
    """Medians, taken in turn so that all share any drift."""
    turns = range(runs + warm_ups)
    times = [[timeit.timeit(t, "gc.enable()", number=1) for t in tasks] for _ in turns]
    return np.median(times[warm_ups:], axis=0)


def peak_bytes(task):
    """The most that Python and NumPy hold at once, beyond the data."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@cache
def installed(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def peer_seconds(key, data, res):
    """One run in R, without its start-up."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), key, path]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    elapsed, *params = map(float, output.splitlines()[-1].split())
    # Imputations are random, so those two sides agree only to within Monte Carlo error.
    slack = 0.5 * res.bse if res.imputations else 1e-5
    slack = slack if res.random_effects is None else 0.01 * res.bse  # lme4 stops early
    if params and not (abs(res.params - params) < slack).all():
        raise AssertionError(f"R gives {params}, and mamiss {res.params.tolist()}")
    return elapsed


def ratio(value):
    if value < 0.34:
        return f"1/{1 / value:.0f}"
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def baseline_of(workload):
    return workload.baseline() if workload.baseline else partial(loop, simulate(12, 1000))


def time_cells(key, workload, elapsed, unit):
    return [f"{key}. {workload.title}", f"{elapsed:.3g}", f"{unit:.3g}", ratio(elapsed / unit)]


def measure(key, workload, with_r):
    data = workload.data(workload.rows)
    task = partial(workload.run, data)
    larger = [partial(workload.run, workload.data(10 * workload.rows))] if workload.scaled else []
    workload.check(data, task())
    baseline = baseline_of(workload)
    (unit, elapsed, *longer), peak = (
        seconds(workload.runs, baseline, task, *larger),
        peak_bytes(task),
    )
    unit *= workload.repeats
    growth = [longer[0] / elapsed, peak_bytes(*larger) / peak] if larger else []
    peer, theirs = "", np.inf
    if with_r and workload.peer and installed(workload.peer):
        theirs = peer_seconds(key, data, task())
        peer = f"{workload.peer} {theirs:.1f}"
    targets = {
        f"time of {ratio(workload.target)}": elapsed / unit <= workload.target,
        "time beside R": elapsed / theirs <= workload.peer_target,
        "memory": peak <= workload.most_bytes,
        "growth": max(growth, default=0) <= MOST_GROWTH,
    }
    missed = [f"Workload {key} misses its {name}." for name, met in targets.items() if not met]
    return missed, [
        *time_cells(key, workload, elapsed, unit),
        f"{peak / 1e6:.0f}",
        *([f"{factor:.1f}" for factor in growth] or ["", ""]),
        peer,
    ]


def briefly(key, workload):
    """The checked call is the warm-up. Memory, growth and R are left out."""
    data = workload.data(workload.rows)
    task = partial(workload.run, data)
    start = timeit.default_timer()
    found = task()
    runs = 1 if timeit.default_timer() - start > LONG else 3
    workload.check(data, found)
    baseline = baseline_of(workload)
    unit, elapsed = seconds(runs, baseline, task, warm_ups=0) * [workload.repeats, 1]
    missed = [f"Workload {key} misses its time of {ratio(workload.target)}."]
    slow = elapsed / unit > workload.target
    return missed if slow else [], time_cells(key, workload, elapsed, unit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", metavar="WORKLOAD", help=f"of {', '.join(WORKLOADS)}")
    parser.add_argument("--no-r", action="store_true", help="skip MuMIn, MAMI and mice")
    parser.add_argument("--brief", action="store_true", help="measure only the time")
    arguments = parser.parse_args()
    if set(arguments.keys) - set(WORKLOADS):
        parser.error(f"the workloads are {', '.join(WORKLOADS)}")
    header = HEADER[:4] if arguments.brief else HEADER
    run = briefly if arguments.brief else partial(measure, with_r=not arguments.no_r)
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    misses = []
    for key in arguments.keys or WORKLOADS:
        missed, row = run(key, WORKLOADS[key])
        print(f"| {' | '.join(row)} |", flush=True)
        misses += missed
    print("", *misses, sep="\n")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
