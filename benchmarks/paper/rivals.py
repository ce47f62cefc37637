"""The paper's rivals. Those from TFOCS and PNOPT are reimplementations of their methods.

All use jaxscl's products with the data, and a first step from the curvature along the gradient.
None has a stopping test to pay for: it is told the objective to reach, or how many steps to take.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.harness import import_jaxopt
from jaxscl.backend.batching import select
from jaxscl.oracles.oracle import Point
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.methods.bfgs import LimitedBFGS
from jaxscl.solvers.methods.quasi_newton import model_target
from jaxscl.solvers.problem import model_decrease, prox_step
from jaxscl.solvers.subproblem.query import Query

_MOST_BACKTRACKS = 60


class Iterate(NamedTuple):
    x: jax.Array
    image: jax.Array  # Ax, which is carried along so that a step takes two passes over A


class Composite(NamedTuple):
    """F(x) = outer(Ax) + linear·x + penalty(x), for a flat x."""

    A: Predictor
    outer: Callable[[jax.Array], jax.Array]
    linear: jax.Array
    penalty: FlatPenalty

    def lift(self, x: jax.Array) -> Iterate:
        return Iterate(x, self.A(x))

    def smooth(self, at: Iterate) -> jax.Array:
        return self.outer(at.image) + self.linear @ at.x

    def objective(self, at: Iterate) -> jax.Array:
        return self.smooth(at) + self.penalty.value(at.x)

    def point(self, at: Iterate) -> Point:
        value, slopes = jax.value_and_grad(self.outer)(at.image)
        grad = self.A.transposed(slopes) + self.linear
        return Point(at.x, value + self.linear @ at.x, grad, slopes)

    def prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return self.penalty.prox(v, jnp.full_like(v, step))

    def curvature(self, at: Iterate) -> jax.Array:
        """gᵀ∇²f g / gᵀg, for the gradient g."""
        grad = self.point(at).grad
        image = self.A(grad)
        bend = jnp.vdot(image, jax.jvp(jax.grad(self.outer), (at.image,), (image,))[1])
        return jnp.where(bend > 0, bend / (grad @ grad), 1)

    def excess(self, start: Iterate, point: Point, end: Iterate) -> jax.Array:
        """How far f rises above its tangent at `start`. Near rounding, that of a parabola."""
        rise = self.smooth(end) - point.value - point.grad @ (end.x - start.x)

        def from_slopes() -> jax.Array:
            return jnp.vdot(jax.grad(self.outer)(end.image) - point.image, end.image - start.image)

        is_noise = jnp.abs(rise) < 1e-13 * jnp.abs(point.value)
        return jax.lax.cond(is_noise, lambda: from_slopes() / 2, lambda: rise)


class State(NamedTuple):
    at: Iterate
    num_prox: jax.Array
    memory: Any


class Rival:
    def start(self, problem: Composite, at: Iterate) -> Any:
        """The memory before the first step."""
        raise NotImplementedError

    def step(self, problem: Composite, state: State) -> State:
        raise NotImplementedError

    def objective(self, problem: Composite, state: State) -> jax.Array:
        return problem.objective(state.at)


def _mix(old: Iterate, new: Iterate, weight: jax.Array) -> Iterate:
    return jax.tree.map(lambda a, b: a + weight * (b - a), old, new)


class _Momentum(NamedTuple):
    z: Iterate
    lipschitz: jax.Array
    theta: jax.Array  # infinite at a start or restart
    centre: jax.Array  # where that was, less the weighted gradients since
    weight: jax.Array  # the sum of their weights


@dataclasses.dataclass(frozen=True)
class Accelerated(Rival):
    """Auslender and Teboulle's method, or Nesterov's of 2007, which takes a second prox.

    The backtracking is that of Becker, Candès and Grant, which also lets the step grow. The
    restart is the gradient test of O'Donoghue and Candès.
    """

    has_two_proxes: bool
    restarts: bool = True

    def start(self, problem: Composite, at: Iterate) -> _Momentum:
        return _Momentum(at, problem.curvature(at), jnp.array(jnp.inf), at.x, jnp.zeros(()))

    def step(self, problem: Composite, state: State) -> State:
        old: _Momentum = state.memory

        def attempt(carry: Any) -> Any:
            count, lipschitz = carry[:2]
            theta = 2 / (1 + jnp.sqrt(1 + 4 * lipschitz / old.lipschitz / old.theta**2))
            y = _mix(state.at, old.z, theta)
            point, weight = problem.point(y), 1 / (theta * lipschitz)
            if self.has_two_proxes:
                at = problem.lift(problem.prox(y.x - point.grad / lipschitz, 1 / lipschitz))
                z = old.z
            else:
                z = problem.lift(problem.prox(old.z.x - weight * point.grad, weight))
                at = _mix(state.at, z, theta)
            d = at.x - y.x
            seen = jnp.where(d @ d == 0, 0, 2 * problem.excess(y, point, at) / (d @ d))
            # A bounded rise, so that one overflow does not leave the step tiny for long.
            raised = jnp.fmin(jnp.maximum(seen, 2 * lipschitz), 10 * lipschitz)
            new = _Momentum(
                z, lipschitz, theta, old.centre - weight * point.grad, old.weight + weight
            )
            return count + 1, raised, seen <= lipschitz, at, new, d

        count, _, _, at, new, d = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] < _MOST_BACKTRACKS),
            attempt,
            (0, 0.9 * old.lipschitz, False, state.at, old, state.at.x),
        )
        if self.has_two_proxes:
            new = new._replace(z=problem.lift(problem.prox(new.centre, new.weight)))
        if self.restarts:
            fresh = _Momentum(at, new.lipschitz, jnp.array(jnp.inf), at.x, jnp.zeros(()))
            new = select(d @ (at.x - state.at.x) < 0, fresh, new)
        return State(at, state.num_prox + count + self.has_two_proxes, new)


@dataclasses.dataclass(frozen=True)
class BacktrackingLBFGS(Rival):
    """The proximal L-BFGS of Lee, Sun and Saunders, with Armijo's line search.

    The model and the inner solver are jaxscl's, started as in PNOPT from a multiple of I.
    """

    model: LimitedBFGS = dataclasses.field(default_factory=lambda: LimitedBFGS(10))

    def start(self, problem: Composite, at: Iterate) -> Any:
        pairs = self.model.init(at.x)._replace(level=problem.curvature(at))
        return problem.point(at), pairs, 0

    def step(self, problem: Composite, state: State) -> State:
        point, pairs, num_steps = state.memory
        ones = jnp.ones_like(point.x)
        query = Query(
            point=point,
            hessian=None,
            diagonal=ones,
            gradient_target=prox_step(problem.penalty, point.x, point.grad, ones / pairs.level),
            residual=None,
            damping=0.0,
            accuracy=0.15,
            num_steps=num_steps,
            is_wanted=jnp.array(True),
        )
        proposal = model_target(self.model, pairs, problem.penalty, query)
        decrease = model_decrease(problem.penalty, point.x, point.grad, proposal.target)
        end = problem.lift(proposal.target.x)

        def is_too_long(size: jax.Array) -> jax.Array:
            excess = problem.excess(state.at, point, _mix(state.at, end, size))
            return ~(excess <= (1 - 1e-4) * size * decrease) & (size > 0.5**_MOST_BACKTRACKS)

        size = jax.lax.while_loop(is_too_long, lambda size: size / 2, jnp.ones(()))
        at = select(size == 1, end, _mix(state.at, end, size))
        new = problem.point(at)
        pairs = self.model.updated(pairs, new.x - point.x, new.grad - point.grad, ones)
        memory = new, pairs, num_steps + 1
        return State(at, state.num_prox + proposal.num_prox, memory)


@dataclasses.dataclass(frozen=True)
class JaxoptFISTA(Rival):
    """jaxopt's own steps, on x times a constant that makes its first step of 1 a fitting one."""

    def _solver(self, problem: Composite, unit: jax.Array) -> Any:
        def value_and_grad(u: jax.Array) -> tuple[jax.Array, jax.Array]:
            point = problem.point(problem.lift(unit * u))
            return point.value, unit * point.grad

        return import_jaxopt().ProximalGradient(
            lambda u: problem.smooth(problem.lift(unit * u)),
            lambda u, _, step: problem.prox(unit * u, unit**2 * step) / unit,
            value_and_grad=value_and_grad,
            maxls=_MOST_BACKTRACKS,
        )

    def start(self, problem: Composite, at: Iterate) -> Any:
        unit = problem.curvature(at) ** -0.5
        return unit, self._solver(problem, unit).init_state(at.x / unit, None)

    def step(self, problem: Composite, state: State) -> State:
        unit, old = state.memory
        u, new = self._solver(problem, unit).update(state.at.x / unit, old, None)
        # It halves the step for each further prox, and doubles it at the end.
        count = jnp.maximum(jnp.round(2 + jnp.log2(old.stepsize / new.stepsize)), 1).astype(int)
        return State(state.at._replace(x=unit * u), state.num_prox + count, (unit, new))

    def objective(self, problem: Composite, state: State) -> jax.Array:
        # Its steps leave the image behind, and may leave a bound by a rounding error.
        return problem.objective(problem.lift(problem.penalty.nearest_feasible(state.at.x)))


class Run(NamedTuple):
    x: jax.Array
    num_steps: jax.Array
    num_prox: jax.Array
    curve: jax.Array  # the prox calls so far and the objective, after each of the first steps


def run(rival: Rival, problem: Composite, goal: Any, max_steps: Any, recorded: int = 0) -> Run:
    """Steps from zero until F ≤ `goal`. With a goal of −inf, it does not evaluate F to ask."""

    def advance(carry: Any) -> Any:
        index, state, _, curve = carry
        state = rival.step(problem, state)
        value = jax.lax.cond(
            goal > -jnp.inf, lambda: rival.objective(problem, state), lambda: jnp.zeros(())
        )
        if recorded:
            curve = curve.at[index].set(jnp.stack([state.num_prox, value]), mode="drop")
        return index + 1, state, value, curve

    zeros = jnp.zeros_like(problem.linear)
    at = Iterate(zeros, jnp.zeros_like(jax.eval_shape(problem.A, zeros)))
    state = State(at, jnp.zeros((), int), rival.start(problem, at))
    num_steps, state, _, curve = jax.lax.while_loop(
        lambda carry: (carry[0] < max_steps) & (carry[2] > goal),
        advance,
        (0, state, jnp.inf, jnp.zeros((recorded, 2))),
    )
    return Run(problem.penalty.nearest_feasible(state.at.x), num_steps, state.num_prox, curve)
