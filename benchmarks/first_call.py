"""The wait for a first answer, beside jaxopt's. Each row runs in a new process with no cache."""

import argparse
import json
import re
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxscl
from benchmarks import harness

ROWS = {
    "jaxopt": "jaxopt `ProximalGradient`, sweep of 8",
    "prox_gradient": "`prox_gradient`, own loss, the same sweep",
    "minimize": "`minimize`, own loss, the same sweep",
    "dense": "`minimize`, built-in dense logistic with intercept",
    "sparse": "the same, sparse",
}


def logistic(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(-y * (X @ w)).mean()


def first_call(row: str, shape: tuple[int, int]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The function of a row, and its arguments."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    y, x0 = np.sign(X[:, 0] + rng.normal(size=shape[0])), np.zeros(shape[1])
    if row in ("dense", "sparse"):
        data = X if row == "dense" else scipy.sparse.csr_array(X)
        loss = jaxscl.losses.logistic(data, y, intercept=True)
        return lambda loss, strength: jaxscl.minimize(loss, jaxscl.prox.l1(strength)), (loss, 0.01)
    jaxopt = harness.import_jaxopt() if row == "jaxopt" else None

    def solve(strength: jax.Array, X: jax.Array, y: jax.Array) -> Any:
        if jaxopt:
            return jaxopt.ProximalGradient(logistic, jaxopt.prox.prox_lasso).run(x0, strength, X, y)
        loss = jaxscl.Loss(logistic, jnp.linalg.norm(X, axis=1).max(), (X, y))
        return getattr(jaxscl, row)(loss, jaxscl.prox.l1(strength), x0)

    return jax.vmap(solve, (0, None, None)), (np.geomspace(0.1, 0.01, 8), X, y)


def measure(row: str, shape: tuple[int, int]) -> list[float]:
    """The seconds to trace, lower and compile, and the number of fused kernels."""
    function, arguments = first_call(row, shape)
    jax.block_until_ready(jnp.ones(2) + 1)  # starts the backend
    marks = [time.perf_counter()]
    staged: Any = jax.jit(function)
    for advance in (lambda s: s.trace(*arguments), lambda s: s.lower(), lambda s: s.compile()):
        staged = advance(staged)
        marks.append(time.perf_counter())
    return [*np.diff(marks).tolist(), len(re.findall(r" fusion\(", staged.as_text()))]


def in_a_new_process(row: str, shape: tuple[int, int]) -> list[float]:
    command = [sys.executable, "-m", __spec__.name, "--row", row, "--shape", *map(str, shape)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=2, default=(1797, 64), help="rows and columns")
    parser.add_argument("--repeats", type=int, default=3, help="the quickest is reported")
    parser.add_argument("--row", choices=ROWS, help="measure only this row, in this process")
    options = parser.parse_args()
    shape = tuple(options.shape)
    if options.row:
        print(json.dumps(measure(options.row, shape)))
        return
    rounds = [[in_a_new_process(row, shape) for row in ROWS] for _ in range(options.repeats)]
    best = [min(runs, key=lambda run: sum(run[:3])) for runs in zip(*rounds, strict=True)]
    print(harness.describe_machine())
    harness.print_header("first call", "trace", "lower", "compile", "kernels", "÷ jaxopt")
    for name, (*seconds, kernels) in zip(ROWS.values(), best, strict=True):
        ratio = sum(seconds) / sum(best[0][:3])
        harness.print_row(name, *(f"{s:.2f}" for s in seconds), kernels, f"{ratio:.1f}")


if __name__ == "__main__":
    harness.run(main)
