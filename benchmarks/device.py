"""Sweeps beside jaxopt on this machine's default device, in float32. It needs no data."""

import argparse

import jax

from benchmarks import harness
from benchmarks.sweep_jobs import (
    ACCURACY,
    FOR_ANY_DEVICE,
    JOBS,
    PEER_MAX_STEPS,
    SOLVERS,
    TOLERANCES,
    Job,
    has_gpu,
)

_DEFAULT_TOL, _LONGEST_SOLVE = 5e-5, 10  # the second in seconds


def race(job: Job, solver: str) -> tuple[float, float, float]:
    """A GPU's default products may be too coarse for jaxopt, so it gets the better of two kinds."""
    found = _timed(job, solver)
    if solver != "jaxopt" or jax.default_backend() == "cpu":
        return found
    with jax.default_matmul_precision("highest"):
        return min(found, _timed(job, solver))


def _timed(job: Job, solver: str) -> tuple[float, float, float]:
    """The seconds until every member is accurate, those to compile, and the default's error."""
    inputs = job.inputs()
    run, compiling = harness.compiled(job.sweep(solver), *inputs, 0.1)
    timing = harness.time_to_accuracy(
        lambda tol: run(*inputs, tol),
        is_accurate=lambda result: job.worst_error(result[0]) <= ACCURACY,
        gives_up=lambda result: result[1].max() >= PEER_MAX_STEPS,
        tolerances=TOLERANCES,
        limit=_LONGEST_SOLVE,
    )
    error = 0 if solver == "jaxopt" else job.worst_error(run(*inputs, _DEFAULT_TOL)[0])
    return timing.seconds, compiling, error


def report(jobs: list[Job]) -> None:
    print(harness.describe_machine())
    columns = [column for name in SOLVERS[1:] for column in (f"`{name}` ms", "speed-up")]
    harness.print_header("sweep", "jaxopt ms", *columns, "error by default", "compile s")
    for job in jobs:
        (peer, *ours), compiling, errors = zip(*(race(job, name) for name in SOLVERS), strict=True)
        harness.print_row(
            job,
            harness.milliseconds(peer),
            *(cell for t in ours for cell in (harness.milliseconds(t), harness.times(peer / t))),
            f"{max(errors):.0e}",
            " / ".join(f"{seconds:.1f}" for seconds in compiling),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--jobs", nargs="+", choices=JOBS, default=list(JOBS) if has_gpu() else FOR_ANY_DEVICE
    )
    report([JOBS[name]() for name in parser.parse_args().jobs])
