"""Least squares and imaging, against the faster of jaxopt's line search and its exact step."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxscl
from benchmarks import harness
from benchmarks.inverse_jobs import DECAY_RIDGE, JOBS, Job, jaxopt

ACCURACY = {"float64": 1e-6, "float32": 1e-4}
SOLVERS = ("prox_gradient", "minimize")
PEER_MAX_STEPS = 20_000


def for_all_members(job: Job, fun: Callable[..., Any], last_axis: int | None = None) -> Any:
    """`fun(shared, own, strength, last)`, for a batch if the job is one."""
    axes = None, 0 if job.is_batch else None, 0 if np.ndim(job.strength) else None
    return jax.vmap(fun, (*axes, last_axis)) if 0 in axes else fun


def inputs(job: Job, dtype: str) -> tuple[jax.Array, ...]:
    arrays = job.shared, job.own, job.strength
    complex_dtype = np.result_type(dtype, np.complex64)
    return tuple(jnp.asarray(a, complex_dtype if np.iscomplexobj(a) else dtype) for a in arrays)


def with_jaxscl(job: Job, solver: str) -> Callable[..., Any]:
    def solve(shared: Any, own: Any, strength: jax.Array, tol: float) -> Any:
        loss, start = jaxscl.Loss(job.fun, args=(shared, own)), job.start.astype(strength.dtype)
        solution = getattr(jaxscl, solver)(loss, job.penalty(strength), start, tol=tol)
        return solution.x, solution.num_steps

    return solve


def with_jaxopt(job: Job, step_size: float) -> Callable[..., Any]:
    def solve(shared: Any, own: Any, strength: jax.Array, tol: float) -> Any:
        solver = jaxopt.ProximalGradient(
            job.fun, job.peer_prox, stepsize=step_size, maxiter=PEER_MAX_STEPS, tol=tol
        )
        x, state = solver.run(jnp.asarray(job.start, strength.dtype), strength, shared, own)
        return x, state.iter_num

    return solve


def judge(job: Job) -> Callable[[Any], np.ndarray]:
    """Relative errors in F, against points that the peer's exact step leaves where they are."""

    def measure(shared: Any, own: Any, strength: jax.Array, x: jax.Array) -> Any:
        value, grad = jax.value_and_grad(job.fun)(x, shared, own)
        moved = job.peer_prox(x - grad / job.lipschitz, strength, 1 / job.lipschitz)
        return value + strength * jnp.abs(x).sum(), jnp.abs(moved - x).max()

    data, measure_all = inputs(job, "float64"), jax.jit(for_all_members(job, measure, 0))
    best = jax.jit(for_all_members(job, with_jaxscl(job, "prox_newton")))(*data, 1e-12)[0]
    optima, moves = measure_all(*data, best)
    if not moves.max() < 1e-10:
        raise RuntimeError(f"The reference is no fixed point: it moves by {moves.max():.1e}.")
    return lambda x: np.asarray(
        (measure_all(*data, jnp.asarray(x, float))[0] - optima) / abs(optima)
    )


def timed(job: Job, solve: Any, errors: Any, dtype: str, limit: float = 8) -> harness.Timing:
    data = inputs(job, dtype)
    program, _ = harness.compiled(for_all_members(job, solve), *data, 1.0)
    return harness.time_to_accuracy(
        lambda tol: program(*data, tol),
        is_accurate=lambda result: errors(result[0]).max() <= ACCURACY[dtype],
        gives_up=lambda result: result[1].max() >= PEER_MAX_STEPS,
        limit=limit,
    )


def peer_seconds(job: Job, errors: Any, dtype: str) -> float:
    exact = timed(job, with_jaxopt(job, float(1 / job.lipschitz)), errors, dtype).seconds
    return min(exact, timed(job, with_jaxopt(job, 0.0), errors, dtype, min(exact, 8)).seconds)


def nnls_seconds(job: Job, errors: Any) -> float:
    A = np.vstack([job.shared, DECAY_RIDGE**0.5 * np.eye(job.start.size)])
    targets = np.pad(job.own, ((0, 0), (0, job.start.size)))

    def loop() -> np.ndarray:
        return np.array([scipy.optimize.nnls(A, y)[0] for y in targets])

    return harness.best_time(loop) if errors(loop()).max() <= ACCURACY["float64"] else math.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--dtype", choices=ACCURACY, default="float64")
    options = parser.parse_args()
    print(harness.describe_machine())
    harness.print_header(
        "job", "jaxopt ms", *(c for s in SOLVERS for c in (f"`{s}` ms", "speed-up"))
    )
    ratios, notes = [], []
    for name in options.jobs:
        job = JOBS[name](np.random.default_rng(0))
        errors = judge(job)
        peer = peer_seconds(job, errors, options.dtype)
        ours = [timed(job, with_jaxscl(job, s), errors, options.dtype).seconds for s in SOLVERS]
        cells = [c for t in ours for c in (harness.milliseconds(t), harness.times(peer / t))]
        harness.print_row(name.replace("_", " "), harness.milliseconds(peer), *cells)
        ratios += [[peer / seconds for seconds in ours]] * math.isfinite(peer)
        if name == "decay_spectra" and options.dtype == "float64":
            loop = nnls_seconds(job, errors)
            ratio = harness.times(loop / ours[-1])
            notes.append(f"A loop over `nnls` takes {harness.milliseconds(loop)} ms: {ratio}.")
    for label, summary in (("geometric mean", harness.geometric_mean), ("worst", min)):
        cells = [c for r in zip(*ratios, strict=True) for c in ("", harness.times(summary(r)))]
        harness.print_row(f"**{label}**", "", *cells)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    harness.run(main)
