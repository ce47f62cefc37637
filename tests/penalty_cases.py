"""Every penalty and each kind of sum, on 12 coordinates, with its CVXPY twin."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import optax

from jaxscl import prox


class PenaltyCase(NamedTuple):
    shape: tuple[int, ...]
    parameters: np.ndarray  # every number that the penalty can be differentiated by
    build: Callable  # parameters -> Penalty
    cvxpy: Callable  # variable -> (expression, constraints), at `parameters`


def _case(parameters, build, value=None, constraints=None, shape=(12,)):
    p = np.array(parameters, float)

    def twin(x):
        return value(x, p) if value else cp.Constant(0), constraints(x, p) if constraints else []

    return PenaltyCase(shape, p, build, twin)


GROUPS = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 1])
_ROWS = np.random.default_rng(0).normal(size=(2, 12))


def _groups(x, strengths):
    return sum(s * cp.norm2(x[np.flatnonzero(g == GROUPS)]) for g, s in enumerate(strengths))


def _square(x):
    return cp.sum_squares(x) / 2


def _custom_l1(strength):
    return prox.custom(
        lambda v, step: jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * strength, 0),
        lambda x: strength * jnp.sum(x * jnp.sign(x)),
        separable=True,
    )


PENALTY_CASES: dict[str, PenaltyCase] = {
    "l1": _case([0.3], lambda p: prox.l1(p[0]), lambda x, p: p[0] * cp.norm1(x)),
    "l1 weighted": _case(np.linspace(0.1, 0.7, 12), prox.l1, lambda x, p: p @ cp.abs(x)),
    "ridge": _case([0.5], lambda p: prox.ridge(p[0]), lambda x, p: p[0] * _square(x)),
    "elastic_net": _case(
        [0.5, 0.6],
        lambda p: prox.elastic_net(p[0], p[1]),
        lambda x, p: p[0] * (p[1] * cp.norm1(x) + (1 - p[1]) * _square(x)),
    ),
    "group_lasso": _case(
        [0.7, 1.0, 0.5, 1.2, 3.5],
        lambda p: prox.group_lasso(p[0], GROUPS, weights=p[1:]),
        lambda x, p: _groups(x, p[0] * p[1:]),
    ),
    "group_lasso rows": _case(
        [1.1],
        lambda p: prox.group_lasso(p[0], axis=1),
        lambda x, p: p[0] * cp.sum(cp.norm(x, 2, axis=1)),
        shape=(4, 3),
    ),
    "nuclear": _case(
        [1.1], lambda p: prox.nuclear(p[0]), lambda x, p: p[0] * cp.normNuc(x), shape=(4, 3)
    ),
    "slope": _case(np.linspace(0.8, 0.2, 12), prox.slope, lambda x, p: cp.dotsort(cp.abs(x), p)),
    "total_variation": _case(
        [0.35], lambda p: prox.total_variation(p[0]), lambda x, p: p[0] * cp.tv(x)
    ),
    "total_variation by edge": _case(
        np.linspace(0.05, 0.6, 11), prox.total_variation, lambda x, p: p @ cp.abs(cp.diff(x))
    ),
    "nonnegative": _case([], lambda p: prox.nonnegative(), None, lambda x, p: [x >= 0]),
    "box": _case(
        [-0.45, 0.65], lambda p: prox.box(p[0], p[1]), None, lambda x, p: [x >= p[0], x <= p[1]]
    ),
    "simplex": _case(
        [2.3], lambda p: prox.simplex(p[0]), None, lambda x, p: [x >= 0, cp.sum(x) == p[0]]
    ),
    "l1_ball": _case([3.1], lambda p: prox.l1_ball(p[0]), None, lambda x, p: [cp.norm1(x) <= p[0]]),
    "l2_ball": _case([1.3], lambda p: prox.l2_ball(p[0]), None, lambda x, p: [cp.norm2(x) <= p[0]]),
    "simplex columns": _case(
        [2.3],
        lambda p: prox.simplex(p[0], axis=0),
        None,
        lambda x, p: [x >= 0, cp.sum(x, axis=0) == p[0]],
        shape=(4, 3),
    ),
    "second_order_cone": _case(
        [], lambda p: prox.second_order_cone(), None, lambda x, p: [cp.norm2(x[1:]) <= x[0]]
    ),
    "halfspace": _case(
        [*_ROWS[0], -5.0],
        lambda p: prox.halfspace(p[:12], p[12]),
        None,
        lambda x, p: [p[:12] @ x <= p[12]],
    ),
    "affine": _case(
        [*_ROWS.ravel(), 1.0, -0.5],
        lambda p: prox.affine(p[:24].reshape(2, 12), p[24:]),
        None,
        lambda x, p: [p[:24].reshape(2, 12) @ x == p[24:]],
    ),
    "custom": _case([0.3], lambda p: _custom_l1(p[0]), lambda x, p: p[0] * cp.norm1(x)),
    "from_projection": _case(
        [0.65],
        lambda p: prox.from_projection(lambda v: optax.projections.projection_hypercube(v, p[0])),
        None,
        lambda x, p: [x >= 0, x <= p[0]],
    ),
    "l1 + box": _case(
        [0.3, -0.45, 0.65],
        lambda p: prox.l1(p[0]) + prox.box(p[1], p[2]),
        lambda x, p: p[0] * cp.norm1(x),
        lambda x, p: [x >= p[1], x <= p[2]],
    ),
    "custom + box": _case(
        [0.3, -0.45, 0.65],
        lambda p: _custom_l1(p[0]) + prox.box(p[1], p[2]),
        lambda x, p: p[0] * cp.norm1(x),
        lambda x, p: [x >= p[1], x <= p[2]],
    ),
    "simplex + ridge": _case(
        [2.3, 0.5],
        lambda p: prox.simplex(p[0]) + prox.ridge(p[1]),
        lambda x, p: p[1] * _square(x),
        lambda x, p: [x >= 0, cp.sum(x) == p[0]],
    ),
    "l1 + group_lasso": _case(
        [0.2, 0.7],
        lambda p: prox.l1(p[0]) + prox.group_lasso(p[1], GROUPS),
        lambda x, p: p[0] * cp.norm1(x) + _groups(x, [p[1]] * 4),
    ),
    "l1 + total_variation + ridge": _case(
        [0.17, 0.35, 0.5],
        lambda p: prox.l1(p[0]) + prox.total_variation(p[1]) + prox.ridge(p[2]),
        lambda x, p: p[0] * cp.norm1(x) + p[1] * cp.tv(x) + p[2] * _square(x),
    ),
}
