"""Total variation, linear constraints, MCP, Cox and Tweedie against their specialists.

Errors are relative to the least objective, by NumPy, that either side finds at a tight tolerance.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from skglm import datafits, penalties, solvers

import jaxscl
from benchmarks import harness
from benchmarks.datasets import correlated
from benchmarks.harness import Row
from jaxscl import losses, prox

Solve = Callable[[float], Any]


def race(ours: Solve, peer: Solve, objective: Callable[[Any], Any]) -> tuple[float, float]:
    best = np.minimum(objective(np.asarray(ours(1e-7))), objective(peer(1e-8)))

    def is_accurate(x: Any) -> bool:
        return bool(np.all(objective(np.asarray(x)) - best <= 1e-6 * np.abs(best)))

    seconds = [harness.time_to_accuracy(f, is_accurate, limit=5).seconds for f in (peer, ours)]
    return seconds[0], seconds[1]


def denoising() -> Iterator[Row]:
    from skimage.data import camera
    from skimage.restoration import denoise_tv_chambolle

    image = camera()[::2, ::2] / 255 + 0.1 * np.random.default_rng(0).normal(size=(256, 256))

    def objective(x: Any) -> float:
        steps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.sum((x - image) ** 2) / 2 + 0.1 * np.hypot(*steps).sum()

    @jax.jit
    def ours(tol: float) -> Any:
        penalty = prox.total_variation(0.1, isotropic=True)
        return jaxscl.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, penalty, image, tol=tol).x

    x = cp.Variable(image.shape)
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 256))])
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((256, 1))])
    norms = cp.norm(cp.vstack([cp.vec(a, order="C") for a in (down, across)]), 2, axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - image) / 2 + 0.1 * cp.sum(norms)))
    problem.solve(cp.CLARABEL, tol_gap_rel=1e-7)
    best, name, peer = objective(x.value), "CVXPY", problem.solver_stats.solve_time

    def is_accurate(x: Any) -> bool:
        return objective(np.asarray(x)) <= best * (1 + 1e-6)

    def chambolle(count: float) -> Any:
        return denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=int(count))

    counts = 1000 * 2.0 ** np.arange(10)
    seconds = harness.time_to_accuracy(chambolle, is_accurate, tolerances=counts, limit=peer / 2)[0]
    peer, name = min((peer, name), (seconds, "Chambolle"))
    ours(0.1)
    yield "total variation, 256 × 256", name, peer, harness.time_to_accuracy(ours, is_accurate)[0]


def constraints() -> Iterator[Row]:
    from cvxpylayers.jax import CvxpyLayer

    X, z, rng = correlated(0, 2000, 200)
    y, A = np.sign(3 * z + rng.logistic(size=2000)), rng.normal(size=(20, 200))
    loss, w, strength = (
        losses.logistic(X, y),
        cp.Variable(200),
        cp.Parameter(nonneg=True, value=0.01),
    )
    fit = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) / 2000
    problem = cp.Problem(cp.Minimize(fit + strength * cp.norm1(w)), [A @ w <= 0.1, cp.sum(w) == 0])
    best = problem.solve(cp.CLARABEL, tol_gap_rel=1e-7, tol_gap_abs=1e-7)

    @jax.jit
    def ours(strength: Any, tol: float) -> Any:
        limits = prox.box(-np.inf, 0.1).compose(A) + prox.affine(np.ones((1, 200)), 0.0)
        return jaxscl.minimize(loss, prox.l1(strength) + limits, tol=tol).x

    def is_accurate(x: Any) -> bool:
        w.value = np.asarray(x)
        worst = max(np.max(limit.violation()) for limit in problem.constraints)
        return worst <= 1e-6 and problem.objective.value <= best * (1 + 1e-6)

    peer = problem.solver_stats.solve_time
    ours(0.01, 0.1)
    timing = harness.time_to_accuracy(functools.partial(ours, 0.01), is_accurate)
    yield "L1 logistic, 21 constraints", "CVXPY", peer, timing.seconds

    layer = CvxpyLayer(problem, parameters=[strength], variables=[w])
    peer = harness.clock(lambda: jax.grad(lambda s: jnp.sum(layer(s)[0] ** 2))(jnp.array(0.01)))[0]
    slope = jax.jit(jax.grad(lambda s, tol: jnp.sum(ours(s, tol) ** 2)))
    ends = [np.sum(np.asarray(ours(0.01 + h, 1e-10)) ** 2) for h in (1e-7, -1e-7)]
    slope(0.01, 0.1)
    timing = harness.time_to_accuracy(
        functools.partial(slope, 0.01), lambda d: abs(d * 2e-7 / (ends[0] - ends[1]) - 1) <= 1e-4
    )
    yield "the same, with its gradient", "cvxpylayers", peer, timing.seconds


def skglm_path(
    X: Any, y: Any, datafit: Any, solver: Any, family: Any, strengths: Any, tol: float
) -> Any:
    results, w = [], np.zeros(X.shape[1])
    for strength in strengths:
        method = solver(tol=tol * strength, fit_intercept=False, max_iter=200)
        w = method.solve(X, y, datafit, family(strength), w.copy(), X @ w)[0]
        results.append(w)
    return np.array(results)


def mcp_problem(seed: int, rows: int, columns: int) -> tuple[Solve, Solve, Any]:
    X, z, rng = correlated(seed, rows, columns)
    y = z + 0.3 * rng.normal(size=rows)
    strengths = np.abs(y @ X).max() / rows * np.geomspace(1, 0.05, 30)
    loss, family = losses.squared(X, y), functools.partial(penalties.MCPenalty, gamma=3.0)

    def objective(xs: np.ndarray) -> np.ndarray:
        sizes = np.minimum(np.abs(xs), 3 * strengths[:, None])
        penalty = (strengths[:, None] * sizes - sizes**2 / 6).sum(axis=1)
        return np.mean((xs @ X.T - y) ** 2, axis=1) / 2 + penalty

    peer = functools.partial(
        skglm_path, X, y, datafits.Quadratic(), solvers.AndersonCD, family, strengths
    )
    return lambda tol: jaxscl.path(loss, prox.mcp, strengths, tol=tol).x, peer, objective


def mcp() -> Iterator[Row]:
    """The two may find different minima, so each is timed to its own."""
    ours, peer, objective = mcp_problem(0, 500, 2000)
    seconds = []
    for solve in (peer, ours):
        limit = objective(np.asarray(solve(1e-8))) * (1 + 1e-6)
        seconds.append(
            harness.time_to_accuracy(
                solve, lambda x, a=limit: np.all(objective(np.asarray(x)) <= a)
            )[0]
        )
    yield "MCP path, 500 × 2,000", "skglm", seconds[0], seconds[1]
    problems = [mcp_problem(seed, 100, 200) for seed in range(20)]
    ratios = np.array([f(np.asarray(a(1e-8))) / f(b(1e-8)) for a, b, f in problems]) - 1
    print(
        f"\nOn 20 paths of 100 × 200, MCP's objective is lower than skglm's at "
        f"{np.mean(ratios < -1e-6):.0%} of the points, "
        f"and higher at {np.mean(ratios > 1e-6):.0%}.\n"
    )


def cox() -> Iterator[Row]:
    X, z, rng = correlated(0, 2000, 500)
    time, event = rng.exponential(np.exp(-z)), rng.uniform(size=2000) < 0.7
    loss, order = losses.cox(X, time, event, ties="breslow"), np.argsort(-time)
    strengths = float(jaxscl.lambda_max(loss)) * np.geomspace(1, 0.05, 30)

    def objective(xs: np.ndarray) -> np.ndarray:
        z = (xs @ X.T)[:, order]
        terms = (np.logaddexp.accumulate(z, axis=1) - z) * event[order]
        return terms.mean(axis=1) + strengths * np.abs(xs).sum(axis=1)

    y, datafit = np.column_stack([time, event]).astype(float), datafits.Cox(False)
    datafit.initialize(X, y)
    peer = functools.partial(skglm_path, X, y, datafit, solvers.ProxNewton, penalties.L1, strengths)
    seconds = race(lambda tol: jaxscl.path(loss, prox.l1, strengths, tol=tol).x, peer, objective)
    yield "L1 Cox path, 2,000 × 500", "skglm", *seconds


def tweedie() -> Iterator[Row]:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    X, z, rng = correlated(0, 100_000, 50)
    y = rng.gamma(2.0 * rng.poisson(0.3 * np.exp(z / 2)), np.exp(z / 2))

    def objective(x: np.ndarray) -> float:
        root, w = np.exp((X @ x[1:] + x[0]) / 2), x[1:]
        return np.mean(2 * root + 2 * y / root - 4 * y**0.5) + 0.005 * (np.abs(w).sum() + w @ w / 2)

    def ours(tol: float) -> Any:
        x = jaxscl.minimize(
            losses.tweedie(X, y, intercept=True), prox.elastic_net(0.01, 0.5), tol=tol
        ).x
        return np.append(x.intercept, x.coef)

    def peer(tol: float) -> Any:
        options = {"alpha": 0.01, "l1_ratio": 0.5, "gradient_tol": tol, "link": "log"}
        model = GeneralizedLinearRegressor(family=TweedieDistribution(1.5), **options).fit(X, y)
        return np.append(model.intercept_, model.coef_)

    yield "elastic-net Tweedie, 100,000 × 50", "glum", *race(ours, peer, objective)


JOBS = {job.__name__: job for job in (denoising, constraints, cox, tweedie, mcp)}


if __name__ == "__main__":
    harness.run(lambda: harness.race_jobs(__doc__, JOBS))
