"""A Poisson model of a large frame of categories, against glum.

The data are generated. Each fit runs in a process of its own, whose peak memory is reported.
"""

import argparse
import functools
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness

LEVELS = (3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 72, 100, 150, 200, 250, 400, 600)
JOBS = {"lasso": (1e-4, 1.0), "elastic net": (1e-4, 0.5), "ridge": (1e-4, 0.0), "none": (0.0, 1.0)}


def policies(rows: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The frame, the claims and the offset. A column's commonest level is ten times its rarest."""
    rng = np.random.default_rng(0)
    offset, columns = np.log(rng.uniform(0.2, 2, rows)), {}
    z = offset - 1
    for count in LEVELS:
        shares = np.geomspace(10, 1, count)
        codes = rng.choice(count, rows, p=shares / shares.sum())
        z = z + (rng.normal(0, 0.25, count) * (rng.random(count) < 0.3))[codes]
        columns[f"c{count}"] = pd.Categorical.from_codes(codes, [f"L{i}" for i in range(count)])
    return pd.DataFrame(columns), rng.poisson(np.exp(z)), offset


def estimator(side: str, alpha: float, l1_ratio: float, tol: float | None) -> Any:
    if side == "jaxscl":
        from jaxscl.sklearn import SparseGLM

        return SparseGLM("poisson", alpha=alpha, l1_ratio=l1_ratio, tol=tol or 1e-9)
    from glum import GeneralizedLinearRegressor

    options = {"alpha": alpha, "l1_ratio": l1_ratio, "gradient_tol": tol, "drop_first": not alpha}
    return GeneralizedLinearRegressor(family="poisson", **options)


def timed(side: str, job: str, rows: int, limit: float | None) -> tuple[float, ...]:
    """The least objective, and the seconds of a first fit and of one within `limit`, and the GB."""
    warnings.simplefilter("ignore")
    (alpha, ratio), (frame, claims, offset) = JOBS[job], policies(rows)

    def fit(tol: float | None) -> Any:
        return estimator(side, alpha, ratio, tol).fit(frame, claims, offset=offset)

    def objective(model: Any) -> float:
        means, w = model.predict(frame, offset=offset), model.coef_
        penalty = alpha * (ratio * np.abs(w).sum() + (1 - ratio) * w @ w / 2)
        return np.mean(means - claims * np.log(means)) + penalty

    estimator(side, alpha, ratio, None)  # so that no import is timed
    first, model = harness.clock(functools.partial(fit, None))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    least = objective(model)
    limit = (limit or least) * (1 + 1e-6)
    timing = harness.time_to_accuracy(fit, lambda model: objective(model) <= limit)
    return least, first, timing.seconds, gigabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rows", type=int, default=500_000)
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    print(harness.describe_machine())
    sides = "glum", "jaxscl"
    harness.print_header(
        "penalty", "glum ms", "jaxscl ms", "speed-up", "first fits s", *(f"{s} GB" for s in sides)
    )
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for job in options.jobs:
            ours = pool.submit(timed, "jaxscl", job, options.rows, None).result()
            theirs = pool.submit(timed, "glum", job, options.rows, ours[0]).result()
            _, firsts, seconds, sizes = zip(theirs, ours, strict=True)
            harness.print_row(
                job,
                *map(harness.milliseconds, seconds),
                harness.times(seconds[0] / seconds[1]),
                " / ".join(f"{first:.1f}" for first in firsts),
                *(f"{size:.2f}" for size in sizes),
            )


if __name__ == "__main__":
    harness.run(main)
