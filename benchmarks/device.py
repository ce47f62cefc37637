"""Accuracy and speed on this machine's default device, with generated data."""

import argparse
import warnings
from typing import Any

import jax
import numpy as np

import jaxscl
from benchmarks import harness, sweep
from benchmarks.reference import L1Problem

ACCURACY = 1e-4


def generated(rows: int, columns: int) -> L1Problem:
    """Correlated columns, with entries that float32 holds exactly."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X = (X + np.roll(X, 1, axis=1)).astype(np.float32).astype(float)
    coef = rng.normal(size=columns) * (np.arange(columns) % 10 == 0) * (10 / columns) ** 0.5
    return L1Problem("logistic", X, np.sign(X @ coef + rng.logistic(size=rows)))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(10_000, 500), help="rows, columns")
    parser.add_argument("--members", type=int, default=32)
    options = parser.parse_args(arguments)
    base = generated(*options.shape)
    with jax.default_device(jax.devices("cpu")[0]):  # in float64, and proved by duality in NumPy
        problems = [base.at_fraction(f) for f in np.geomspace(0.5, 0.01, options.members)]
        optima = [problem.optimum() for problem in problems]

    def worst_error(result: Any) -> float:
        members = zip(problems, np.asarray(result[0], float), optima, strict=True)
        return float(np.max([problem.error(x, best) for problem, x, best in members]))

    solvers = {"jaxopt": sweep.with_jaxopt} | {
        f"`{solver.__name__}`": sweep.with_jaxscl(solver)
        for solver in (jaxscl.prox_gradient, jaxscl.minimize)
    }
    print(harness.describe_machine())
    print(
        "L1 logistic, {:,} × {:,}, {} strengths, float32.".format(*options.shape, options.members)
    )
    harness.print_header(
        "solver", "error at tol 5e-5", f"ms to {ACCURACY:g}", "speed-up", "compile s"
    )
    seconds: list[float] = []
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        data = [base.X, base.y, [problem.strength for problem in problems]]
        arrays = jax.device_put([np.asarray(a, np.float32) for a in data])
        for name, solve in solvers.items():
            run, compiling = harness.compiled(jax.vmap(solve, (None, None, 0, None)), *arrays, 0.01)
            timing = harness.time_to_accuracy(
                lambda tol, run=run: run(*arrays, float(tol)),
                is_accurate=lambda result: worst_error(result) <= ACCURACY,
                limit=60,
            )
            seconds.append(timing.seconds)
            harness.print_row(
                name,
                f"{worst_error(run(*arrays, 5e-5)):.0e}",
                harness.milliseconds(timing.seconds),
                harness.times(seconds[0] / timing.seconds),
                f"{compiling:.1f}",
            )


if __name__ == "__main__":
    harness.run(main)
