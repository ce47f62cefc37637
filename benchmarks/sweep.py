"""A vmapped sweep of 32 L1 strengths over a user-written logistic loss, against jaxopt."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxscl
from benchmarks import harness
from benchmarks.datasets import DataSet
from benchmarks.reference import L1Problem

jaxopt = harness.import_jaxopt()

SETS = (
    *("a1a", "w1a", "splice", "sonar_scale", "ionosphere_scale", "australian_scale", "svmguide3"),
    *("diabetes", "liver-disorders", "heart"),  # raw
    *("colon-cancer", "duke_west"),  # wide
)
PEER_MAX_STEPS = 5_000


def logistic(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jax.nn.softplus(-y * (X @ w)).mean()


def with_jaxscl(solver: Callable[..., jaxscl.Solution]) -> Callable[..., Any]:
    def solve(X: jax.Array, y: jax.Array, strength: jax.Array, tol: float) -> Any:
        loss = jaxscl.Loss(logistic, jnp.linalg.norm(X, axis=1).max(), (X, y))
        solution = solver(loss, jaxscl.prox.l1(strength), jnp.zeros(X.shape[1]), tol=tol)
        return solution.x, solution.num_steps

    return solve


def with_jaxopt(X: jax.Array, y: jax.Array, strength: jax.Array, tol: float) -> Any:
    solver = jaxopt.ProximalGradient(
        logistic, jaxopt.prox.prox_lasso, maxiter=PEER_MAX_STEPS, tol=tol
    )
    x, state = solver.run(jnp.zeros(X.shape[1]), strength, X, y)
    return x, state.iter_num


def race(data: DataSet, solvers: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """The seconds that each solver takes to run and to compile."""
    base = L1Problem("logistic", data.X.toarray(), data.signs)
    problems = [base.at_fraction(fraction) for fraction in np.geomspace(0.5, 0.01, 32)]
    optima = [problem.optimum() for problem in problems]
    arrays = jnp.asarray(base.X), jnp.asarray(base.y), jnp.array([p.strength for p in problems])

    def is_wrong(result: Any) -> np.ndarray:
        members = zip(problems, np.asarray(result[0]), optima, strict=True)
        return ~(np.array([problem.error(x, best) for problem, x, best in members]) <= 1e-6)

    results = {}
    for name, solve in solvers.items():
        sweep, compile_time = harness.compiled(jax.vmap(solve, (None, None, 0, None)), *arrays, 1.0)
        limit = PEER_MAX_STEPS if name == "jaxopt" else math.inf
        timing = harness.time_to_accuracy(
            lambda tol, sweep=sweep: sweep(*arrays, float(tol)),
            is_accurate=lambda result: not is_wrong(result).any(),
            gives_up=lambda result, limit=limit: (is_wrong(result) & (result[1] >= limit)).any(),
        )
        results[name] = timing.seconds, compile_time
    return results


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--solvers", nargs="+", default=["prox_gradient", "minimize"])
    options = parser.parse_args()
    ours = {name: with_jaxscl(getattr(jaxscl, name)) for name in options.solvers}
    print(harness.describe_machine())
    columns = [column for name in ours for column in (f"`{name}` ms", "speed-up")]
    harness.print_header("set", "size", "jaxopt ms", *columns, "compile s")
    ratios: dict[str, list[float]] = {name: [] for name in ours}
    for data in harness.chosen_sets(options, SETS):
        results = race(data, {"jaxopt": with_jaxopt, **ours})
        peer, cells = results["jaxopt"][0], []
        for name in ours:
            ratio = peer / results[name][0]
            cells += [harness.milliseconds(results[name][0]), harness.times(ratio)]
            if math.isfinite(peer):
                ratios[name].append(ratio)
        compiling = " / ".join(f"{seconds:.1f}" for _, seconds in results.values())
        harness.print_row(data.name, data.size, harness.milliseconds(peer), *cells, compiling)
    for label, summary in (("geometric mean", harness.geometric_mean), ("worst", min)):
        cells = [
            c for name in ours for c in ("", harness.times(summary(ratios[name] or [math.nan])))
        ]
        harness.print_row(f"**{label}**", "", "", *cells, "")


if __name__ == "__main__":
    harness.run(main)
