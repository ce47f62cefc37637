"""The interior-point method against qpax, Clarabel and scikit-learn, on generated problems."""

import argparse
import functools
import json
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from sklearn.linear_model import QuantileRegressor

import jaxscl
from benchmarks import harness
from jaxscl import losses, prox

Row = tuple[str, str, float, float]  # the job, the peer, its seconds and ours

BATCH, SIZES = 64, (10, 40, 100)
ACCURACY = {"float64": 1e-6, "float32": 1e-4}


def programs(size: int, dtype: str) -> list[jax.Array]:
    """Q, q, A, b, G and h of a batch of min ½xᵀQx + qᵀx with Ax = b and Gx ≤ h. All differ."""
    rng = np.random.default_rng(size)
    roots, A, G = (rng.normal(size=(BATCH, n, size)) for n in (size, size // 4, 3 * size // 2))
    inside, Q = rng.normal(size=(BATCH, size, 1)), roots.mT @ roots / size + 0.1 * np.eye(size)
    h = (G @ inside)[..., 0] + rng.random(G.shape[:2])
    arrays = Q, rng.normal(size=(BATCH, size)), A, (A @ inside)[..., 0], G, h
    return [jnp.asarray(array, dtype) for array in arrays]


def our_layer(tol: Any, Q: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> jax.Array:
    rules = prox.affine(A, b) + prox.box(-np.inf, h).compose(G)
    return jaxscl.minimize(lambda x: x @ (Q @ x / 2 + q), rules, jnp.zeros_like(q)).x


def qpax_layer(tol: Any, *program: Any) -> jax.Array:
    import qpax

    return qpax.solve_qp_primal(*program, solver_tol=tol)


def batched(layer: Callable[..., jax.Array], has_gradient: bool) -> Callable[..., Any]:
    """From a tolerance and a batch to its solutions, and to a gradient in all of its data."""

    def score(program: Any, tol: Any) -> tuple[jax.Array, jax.Array]:
        x = layer(tol, *program)
        return x @ x, x

    one = jax.grad(score, has_aux=True) if has_gradient else score
    return jax.jit(jax.vmap(one, (0, None)))


def clarabel(problem: cp.Problem, tol: float) -> float:
    """Its own seconds, without CVXPY's."""
    problem.solve(cp.CLARABEL, tol_gap_rel=tol, tol_gap_abs=tol * 1e-3, tol_feas=tol)
    return problem.solver_stats.solve_time


def _optimum(Q: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> float:
    x = cp.Variable(len(q))
    objective = cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x
    clarabel(problem := cp.Problem(cp.Minimize(objective), [A @ x == b, G @ x <= h]), 1e-10)
    return problem.value


def _is_solved(program: list[np.ndarray], optima: np.ndarray, accuracy: float, found: Any) -> bool:
    (Q, q, A, b, G, h), x = program, np.asarray(found[1], float)
    values = np.sum(x * (np.matvec(Q, x) / 2 + q), axis=1)
    violation = max(np.abs(np.matvec(A, x) - b).max(), (np.matvec(G, x) - h).max())
    # Some optima are near zero, so a gap counts against their typical size.
    gap = np.abs(values - optima).max() / np.abs(optima).mean()
    return bool(gap <= accuracy and violation <= 10 * accuracy)


def layers() -> Iterator[Row]:
    for size in SIZES:
        for dtype, accuracy in ACCURACY.items():
            exact = [np.asarray(a, float) for a in programs(size, dtype)]
            optima = np.array(list(map(_optimum, *exact)))
            is_solved = functools.partial(_is_solved, exact, optima, accuracy)
            for has_gradient in (False, True):
                with jax.enable_x64(dtype == "float64"):
                    program, seconds = programs(size, dtype), []
                    for layer in (qpax_layer, our_layer):
                        solve = functools.partial(batched(layer, has_gradient), program)
                        solve(0.1)
                        seconds.append(harness.time_to_accuracy(solve, is_solved).seconds)
                name = f"{BATCH} programs of {size}, {dtype}" + ", with the gradient" * has_gradient
                yield name, "qpax", *seconds


def against_clarabel(
    objective: Any, variable: cp.Variable, ours: Callable[[], Any]
) -> tuple[float, float, Callable[[Any], bool]]:
    """Its seconds, ours, and the test of accuracy."""
    problem = cp.Problem(cp.Minimize(objective))

    def value(x: Any) -> float:
        variable.value = np.hstack(jax.tree.leaves(x))
        return objective.value

    runs, found = [], value(ours())
    for tol in (1e-5, 1e-6, 1e-7, 1e-9, 1e-11):
        runs.append((clarabel(problem, tol), objective.value))
        if runs[-1][1] <= found * (1 + 1e-6) and tol < 1e-5:
            break
    best = min(found, *(value for _, value in runs))

    def is_accurate(x: Any) -> bool:
        return bool(value(x) <= best * (1 + 1e-6))

    peer = min((s for s, value in runs if value <= best * (1 + 1e-6)), default=np.inf)
    return peer, harness.best_time(ours) if is_accurate(ours()) else np.inf, is_accurate


def _kinked(name: str, rows: int, columns: int) -> Row:
    rng, w = np.random.default_rng(rows), cp.Variable(columns + 1)
    X = rng.normal(size=(rows, columns))
    y, z = X[:, :5].sum(axis=1) + rng.standard_t(3, rows), X @ w[:-1] + w[-1]
    if name == "linear SVM":
        objective = cp.sum(cp.pos(1 - cp.multiply(np.sign(y), z))) / rows
        objective += 0.005 * cp.sum_squares(w[:-1])
        build, penalty = functools.partial(losses.hinge, X, y > 0), prox.ridge(0.01)
    else:
        objective = cp.sum(cp.abs(y - z) / 2 + 0.3 * (y - z)) / rows + 0.01 * cp.norm1(w[:-1])
        build, penalty = functools.partial(losses.quantile, X, y, q=0.8), prox.l1(0.01)
    peer, seconds, is_accurate = against_clarabel(
        objective, w, lambda: jaxscl.minimize(build(intercept=True), penalty).x
    )
    peers = [(peer, "Clarabel")]
    if name != "linear SVM":
        highs, fit = harness.clock(lambda: QuantileRegressor(quantile=0.8, alpha=0.01).fit(X, y))
        peers += [(highs, "scikit-learn")] * is_accurate([fit.coef_, fit.intercept_])
    return f"{name}, {rows:,} × {columns}, with the build", *min(peers)[::-1], seconds


def kinks() -> Iterator[Row]:
    for name in ("quantile regression", "linear SVM"):
        yield from (_kinked(name, rows, 30) for rows in (1_000, 20_000))


def _against_highs(name: str, theirs: Callable[[], float], ours: Callable[[], Any]) -> Row:
    """Each returns its least objective."""
    seconds, best = harness.clock(theirs)
    is_accurate = abs(float(ours()) - best) <= 1e-6 * abs(best)
    return name, "HiGHS", seconds, harness.best_time(ours) if is_accurate else np.inf


def wide() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    c = rng.normal(size=1201)
    for kind, density in (("dense", 1), ("2% of entries set", 0.02)):
        G = rng.normal(size=(600, 1201)) * (rng.random((600, 1201)) < density)
        h = G @ rng.random(1201) + rng.random(600)
        rules = prox.box(-np.inf, h).compose(G) + prox.box(0, 1)
        yield _against_highs(
            f"a linear program of 600 × 1,201, {kind}",
            lambda G=G, h=h: linprog(c, G, h, bounds=(0, 1)).fun,
            lambda rules=rules: jaxscl.minimize(lambda x: c @ x, rules, 0 * c).value,
        )
    X = rng.normal(size=(100, 4500))
    y = X[:, :5].sum(axis=1) + rng.standard_t(3, 100)

    def by_highs() -> float:
        fit = QuantileRegressor(alpha=0.05).fit(X, y)
        return np.abs(y - fit.predict(X)).mean() / 2 + 0.05 * np.abs(fit.coef_).sum()

    yield _against_highs(
        "L1 quantile regression, 100 × 4,500, with the build",
        by_highs,
        lambda: jaxscl.minimize(losses.quantile(X, y, intercept=True), prox.l1(0.05)).value,
    )


def _trend(size: int, order: int) -> Row:
    t, x = np.linspace(0, 1, size), cp.Variable(size)
    y = np.sin(12 * t**2) + 0.3 * np.random.default_rng(size).normal(size=size)
    strength = 0.1 * (size / 50) ** order
    penalty = prox.l1(strength).compose(lambda x: jnp.diff(x, order))
    ours = jax.jit(lambda y: jaxscl.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, penalty, y).x)
    objective = cp.sum_squares(x - y) / 2 + strength * cp.norm1(cp.diff(x, order))
    seconds = against_clarabel(objective, x, lambda: ours(y))[:2]
    return f"differences of order {order} on {size:,} points", "Clarabel", *seconds


def trends() -> Iterator[Row]:
    yield from (_trend(size, order) for size in (1_000, 10_000) for order in (2, 3))


def _first_call(name: str) -> float:
    import qpax  # noqa: F401, so that its import is not timed

    program = [array[0] for array in programs(40, "float64")]
    return harness.clock(lambda: jax.jit(globals()[name])(1e-6, *program))[0]


def first_call() -> Iterator[Row]:
    def in_a_new_process(name: str) -> float:
        command = [sys.executable, "-m", __spec__.name, "--first-call-of", name]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    yield (
        "the first call on a program of 40",
        "qpax",
        *map(in_a_new_process, ("qpax_layer", "our_layer")),
    )


JOBS = {job.__name__: job for job in (layers, kinks, wide, trends, first_call)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--first-call-of", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.first_call_of:
        print(_first_call(options.first_call_of))
        return
    warnings.simplefilter("ignore")
    print(harness.describe_machine())
    harness.print_header("job", "peer", "peer ms", "jaxscl ms", "speed-up")
    for job in options.jobs:
        for name, peer, theirs, ours in JOBS[job]():
            cells = map(harness.milliseconds, (theirs, ours))
            harness.print_row(name, peer, *cells, harness.times(theirs / ours))


if __name__ == "__main__":
    harness.run(main)
