"""The gradient of a held-out loss with respect to one L1 weight per feature, against jaxopt."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxscl
from benchmarks import harness
from benchmarks.reference import L1Problem, tight_solve
from benchmarks.sweep import PEER_MAX_STEPS, jaxopt, logistic, with_jaxscl

SETS = (
    *("splice", "sonar_scale", "ionosphere_scale", "german.numer_scale", "svmguide3", "w1a"),
    *("diabetes", "colon-cancer"),
)
Solve = Callable[[jax.Array, jax.Array, jax.Array, float], Any]


def with_jaxopt(X: jax.Array, y: jax.Array, weights: jax.Array, tol: float) -> Any:
    solver = jaxopt.ProximalGradient(
        logistic,
        jaxopt.prox.prox_lasso,
        maxiter=PEER_MAX_STEPS,
        tol=tol,
        implicit_diff_solve=functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=tol),
    )
    return solver.run(jnp.zeros(X.shape[1]), weights, X, y)


def with_built_in(X: jax.Array, y: jax.Array, weights: jax.Array, tol: float) -> Any:
    return jaxscl.minimize(jaxscl.losses.logistic(X, y), jaxscl.prox.l1(weights), tol=tol).x, None


def closed_form(train: L1Problem, X_test: np.ndarray, y_test: np.ndarray) -> np.ndarray:
    """On the support, dx/dweight = −H⁻¹ diag(sign x)."""
    x = np.asarray(tight_solve(train.loss(), train.penalty()))
    train.proved(x)
    columns, p = train.X[:, x != 0], expit(train.X @ x)
    hessian = columns.T * (p * (1 - p)) @ columns / len(p)
    outer = X_test.T @ (-y_test * expit(-y_test * (X_test @ x))) / len(y_test)
    gradient = np.zeros_like(x)
    gradient[x != 0] = -np.sign(x[x != 0]) * np.linalg.lstsq(hessian, outer[x != 0])[0]
    return gradient


def measure(solve: Solve, arrays: list[jax.Array], expected: np.ndarray) -> tuple[float, float]:
    """The seconds for the solve and its gradient, and for the solve alone at that tolerance."""

    def held_out(tol: float, weights: jax.Array, *data: jax.Array) -> jax.Array:
        return logistic(solve(*data[:2], weights, tol)[0], *data[2:])

    forward, _ = harness.compiled(held_out, 1.0, *arrays)
    both, _ = harness.compiled(jax.grad(held_out, argnums=1), 1.0, *arrays)
    timing = harness.time_to_accuracy(
        lambda tol: both(float(tol), *arrays),
        lambda found: bool(np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected)),
    )
    if math.isinf(timing.seconds):
        return math.inf, math.inf
    return timing.seconds, harness.best_time(lambda: forward(float(timing.tol), *arrays))


def main() -> None:
    options = harness.parser_for(__doc__).parse_args()
    ours = {"user's loss": with_jaxscl(jaxscl.minimize), "built-in loss": with_built_in}
    print(harness.describe_machine())
    columns = [c for name in ours for c in (f"{name} ms", "speed-up", "backward / solve")]
    harness.print_header("set", "jaxopt ms", *columns)
    figures: dict[str, list[tuple[float, float]]] = {name: [] for name in ours}
    for data in harness.chosen_sets(options, SETS):
        X, y, is_test = data.X.toarray(), data.signs, np.arange(len(data.y)) % 4 == 0
        train = L1Problem("logistic", X[~is_test], y[~is_test]).at_fraction(0.05)
        expected = closed_form(train, X[is_test], y[is_test])
        weights = np.full(X.shape[1], train.strength)
        arrays = [jnp.asarray(a) for a in (weights, train.X, train.y, X[is_test], y[is_test])]
        peer, cells = measure(with_jaxopt, arrays, expected)[0], []
        for name, solve in ours.items():
            both, forward = measure(solve, arrays, expected)
            # Noise can make a short backward pass look free, which would flatter the mean.
            figures[name].append((peer / both, max(both / forward - 1, 0.05)))
            speed_up, share = figures[name][-1]
            cells += [harness.milliseconds(both), harness.times(speed_up), f"{share:.2f}"]
        harness.print_row(data.name, harness.milliseconds(peer), *cells)
    cells = []
    for rows in figures.values():
        speed_up = harness.geometric_mean(row[0] for row in rows if row[0] < math.inf)
        cells += ["", harness.times(speed_up), f"{harness.geometric_mean(r[1] for r in rows):.2f}"]
    harness.print_row("**geometric mean**", "", *cells)


if __name__ == "__main__":
    harness.run(main)
