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
    "shared": "the same with 32 members, which share a metric",
    "dense": "`minimize`, built-in dense logistic with intercept",
    "sparse": "the same, sparse",
    "unread": "`minimize`, the sweep with a loss that shows no matrix",
    "jaxopt gradient": "jaxopt, one solve and its gradient",
    "gradient": "`prox_gradient`, the same solve and gradient",
}


def logistic(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(-y * (X @ w)).mean()


def unread_logistic(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return logistic(jax.lax.optimization_barrier(w), X, y)


def first_call(row: str, shape: tuple[int, int]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The function of a row, and its arguments."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    y, x0 = np.sign(X[:, 0] + rng.normal(size=shape[0])), np.zeros(shape[1])
    if row in ("dense", "sparse"):
        data = X if row == "dense" else scipy.sparse.csr_array(X)
        loss = jaxscl.losses.logistic(data, y, intercept=True)
        return lambda loss, strength: jaxscl.minimize(loss, jaxscl.prox.l1(strength)), (loss, 0.01)
    jaxopt = harness.import_jaxopt() if row.startswith("jaxopt") else None
    solver = jaxscl.minimize if row in ("minimize", "shared", "unread") else jaxscl.prox_gradient

    def solve(strength: jax.Array, X: jax.Array, y: jax.Array) -> Any:
        if jaxopt:
            return jaxopt.ProximalGradient(logistic, jaxopt.prox.prox_lasso).run(x0, strength, X, y)
        fun = unread_logistic if row == "unread" else logistic
        loss = jaxscl.Loss(fun, jnp.linalg.norm(X, axis=1).max(), (X, y))
        return solver(loss, jaxscl.prox.l1(strength), x0)

    def fit(strength: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        result = solve(strength, X, y)
        return logistic(result.params if jaxopt else result.x, X, y)

    if row in ("gradient", "jaxopt gradient"):
        return jax.grad(fit), (0.01, X, y)
    strengths = np.geomspace(0.1, 0.01, 32 if row == "shared" else 8)
    return jax.vmap(solve, (0, None, None)), (strengths, X, y)


def count_kernels(compiled: str) -> int:
    """The fusions, apart from the lone products, which only JAX 0.12.2 and later wrap in one."""
    return compiled.count(" fusion(") - len(re.findall(r"calls=%wrapped_dot_", compiled))


def measure(row: str, shape: tuple[int, int]) -> list[float]:
    """The seconds to trace, lower and compile, and the three counts."""
    function, arguments = first_call(row, shape)
    jax.block_until_ready(jnp.ones(2) + 1)  # starts the backend
    seconds, stages = [], [jax.jit(function)]
    for advance in (lambda s: s.trace(*arguments), lambda s: s.lower(), lambda s: s.compile()):
        start = time.perf_counter()
        stages.append(advance(stages[-1]))
        seconds.append(time.perf_counter() - start)
    lowered, compiled = stages[2].as_text(), stages[3].as_text()
    return [*seconds, lowered.count("stablehlo."), count_kernels(compiled), compiled.count(" dot(")]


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
    quickest = (min(runs, key=lambda run: sum(run[:3])) for runs in zip(*rounds, strict=True))
    best = dict(zip(ROWS, quickest, strict=True))
    print(harness.describe_machine())
    harness.print_header(
        "first call", "trace", "lower", "compile", "operations", "kernels", "products", "÷ jaxopt"
    )
    for row, (*seconds, operations, kernels, products) in best.items():
        peer = best["jaxopt gradient" if row in ("gradient", "jaxopt gradient") else "jaxopt"]
        ratio = f"{sum(seconds) / sum(peer[:3]):.1f}"
        harness.print_row(
            ROWS[row], *(f"{s:.2f}" for s in seconds), f"{operations:,}", kernels, products, ratio
        )


if __name__ == "__main__":
    harness.run(main)
