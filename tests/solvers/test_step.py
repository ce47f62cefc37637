"""The step rules do what the paper, and its corrections, say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxscl import prox, prox_gradient, prox_newton
from jaxscl.oracles.oracle import Line
from jaxscl.solvers.step import analytic_step, guaranteed_decrease
from tests.problems import l1_logistic_optimum, random_classes, three_solvers, user_logistic

X, y = random_classes()
LOSS = user_logistic(X, y)


def traced(solver, strength=0.02, **options):
    solution = solver(LOSS, prox.l1(strength), jnp.zeros(8), history=True, max_steps=400, **options)
    return solution, jax.tree.map(lambda a: np.asarray(a)[: solution.num_steps], solution.history)


@pytest.mark.parametrize("rate", [1e-3, 0.5, 40.0])
def test_analytic_step_minimises_the_bound(rate):
    def bound(a):
        return -0.3 * a + 2 * (np.expm1(a * rate) - a * rate) / rate**2

    best = minimize_scalar(bound, bounds=(0, 1), options={"xatol": 1e-12})
    line, decrease = Line(jnp.array(2.0), jnp.array(rate)), jnp.array(0.3)
    step_size = analytic_step(decrease, *line[:2])
    assert step_size == pytest.approx(best.x, rel=1e-4)
    assert guaranteed_decrease(step_size, decrease, line) == pytest.approx(-best.fun, rel=1e-8)


@pytest.mark.parametrize(
    ("decrease", "curvature", "rate", "expected"),
    [(1, 4, 0, 0.25), (1, 4, 1e-200, 0.25), (1, 0, 1, 1), (0, 0, 0, 0), (1, 1, 1e30, 6.9078e-29)],
)
def test_analytic_step_in_its_limits(decrease, curvature, rate, expected):
    decrease, *line = jnp.array([decrease, curvature, rate], float)
    step_size = jnp.minimum(analytic_step(decrease, *line), 1)
    assert step_size == pytest.approx(expected, rel=1e-4, abs=0)
    assert 0 <= guaranteed_decrease(step_size, decrease, Line(*line)) <= decrease


def test_gradient_steps_are_those_of_algorithm_1():
    _, history = traced(prox_gradient, step="paper")
    x, level, rejected = np.zeros(8), np.trace(jax.hessian(LOSS)(np.zeros(8))) / 8, 0
    for step_size in history.step_size[:25]:
        grad = jax.grad(LOSS)(x)
        v = x - grad / level
        d = np.sign(v) * np.maximum(np.abs(v) - 0.02 / level, 0) - x
        beta2, lambda2, r = (
            level * d @ d,
            d @ jax.hessian(LOSS)(x) @ d,
            LOSS.M_f * np.linalg.norm(d),
        )
        if beta2 * r > np.expm1(r) * lambda2:
            assert step_size == 0
            level, rejected = level / 2, rejected + 1
            continue
        assert step_size == pytest.approx(float(np.log1p(beta2 * r / lambda2) / r), rel=1e-6)
        s = step_size * d
        x = x + s
        change = jax.grad(LOSS)(x) - grad
        level = change @ change / (change @ s)
    assert 0 < rejected < 25


def test_newton_steps_are_those_of_algorithm_2():
    _, history = traced(prox_newton, strength=0.0, step="paper")
    x = np.zeros(8)
    for step_size in history.step_size:
        d = -np.linalg.solve(jax.hessian(LOSS)(x), jax.grad(LOSS)(x))
        r = float(LOSS.M_f) * np.linalg.norm(d)
        assert step_size == pytest.approx(np.log1p(r) / r if r > np.log(4 / 3) else 1, rel=1e-3)
        x = x + step_size * d


@three_solvers
@pytest.mark.parametrize("step", ["paper", "auto"])
def test_every_step_keeps_its_guarantee(solver, step):
    solution, history = traced(solver, step=step)
    assert solution.value == pytest.approx(l1_logistic_optimum(X, y, 0.02)[0], rel=1e-8)
    falls = -np.diff(np.append(history.value, solution.value))
    assert (falls >= history.guaranteed_decrease - 1e-15).all()
    assert (history.guaranteed_decrease[history.step_size > 0] > 0).all()
    assert history.value[0] == pytest.approx(np.log(2))
    assert all(np.isnan(rows)[solution.num_steps :].all() for rows in solution.history)


def test_newton_finishes_quadratically():
    _, history = traced(prox_newton, step="paper", tol=1e-13)
    residuals = history.residual[history.step_size == 1]
    assert len(residuals) >= 3
    assert (residuals[1:] <= 2 * residuals[:-1] ** 2).all()


def test_gradient_finishes_linearly():
    _, history = traced(prox_gradient, step="paper", tol=1e-13)
    logs = np.log10(history.residual[history.residual < 1e-2])
    rates = [np.polyfit(np.arange(len(part)), part, 1)[0] for part in np.array_split(logs, 3)]
    assert logs[-1] < -12
    assert max(rates) < min(rates) / 2 < 0


def test_gradient_takes_one_prox_a_step():
    solution, history = traced(prox_gradient)
    assert (history.num_prox == 1).all()
    assert solution.stats.num_prox <= solution.num_steps + 6
