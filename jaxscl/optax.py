"""Proximal gradient as an optax transformation, for those who own their training loop."""

import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxscl._types import LossLike, PyTree, Scalar
from jaxscl.backend.batching import when
from jaxscl.backend.precision import full_precision
from jaxscl.backend.programs import run_compiled
from jaxscl.linalg.complex import is_complex
from jaxscl.linalg.trees import cast_floats, ravel, shapes_of, unraveller
from jaxscl.losses.base import Loss, as_constant
from jaxscl.oracles.oracle import Line, Oracle
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.layout import lay_out
from jaxscl.solvers import residual, step
from jaxscl.solvers.problem import least_decrease, prox_step
from jaxscl.solvers.secants import Secant, Spectral

__all__ = ["prox_gradient"]


class _State(NamedTuple):
    num_steps: jax.Array
    diagonal: jax.Array
    memory: Spectral


def prox_gradient(
    penalty: PyTree, M_f: Scalar | None = None
) -> optax.GradientTransformationExtraArgs:
    """One step of `jaxscl.prox_gradient` for each update: x ← x + α (prox(x − H⁻¹∇f) − x).

    Call it as optax's line searches are called. It takes the loss's curvature, and with it the
    value and gradient, from `value_fn`, so do not chain it with transformations of the gradient.
    Other keywords of `update` go to `value_fn` if it names them. `value_fn` is f, without g.

    >>> import optax
    >>> f, x = lambda x: jnp.cosh(x - 2), jnp.array(0.0)
    >>> optimiser = jaxscl.optax.prox_gradient(jaxscl.prox.box(0, 0.5), M_f=1.0)
    >>> value, grad = jax.value_and_grad(f)(x)
    >>> state = optimiser.init(x)
    >>> updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
    >>> print(optax.apply_updates(x, updates))
    0.5
    """
    M_f = M_f if M_f is None else as_constant("M_f", M_f)

    def init(params: PyTree) -> _State:
        if is_complex(params):
            raise TypeError(
                "`params` must be real here. For complex ones, use `jaxscl.prox_gradient`."
            )
        ones = jnp.ones_like(ravel(params))
        return _State(jnp.int32(0), ones, Spectral.first(jnp.zeros((), ones.dtype)))

    def update(
        updates: PyTree,
        state: _State,
        params: PyTree = None,
        *,
        value_fn: LossLike | None = None,
        **extras: object,
    ) -> tuple[PyTree, _State]:
        if params is None or value_fn is None:
            raise TypeError(
                "`params` and `value_fn` are both needed. Call "
                "`update(grad, state, params, value=value, grad=grad, value_fn=f)`."
            )
        keywords = _named_by(value_fn, extras)
        loss = Loss(lambda x: value_fn(x, **keywords), M_f)._fit(params)
        return run_compiled(_update, loss, lay_out(penalty, params), params, state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _named_by(fun: LossLike, extras: dict[str, object]) -> dict[str, object]:
    names = list(inspect.signature(fun).parameters.values())[1:]
    return {
        a.name: extras[a.name] for a in names if a.name in extras and a.kind != a.VAR_POSITIONAL
    }


def _update(
    loss: Loss, penalty: FlatPenalty, params: PyTree, state: _State
) -> tuple[PyTree, _State]:
    x = ravel(params)
    with full_precision():
        oracle = loss._oracle(shapes_of(params), False, False)
        moved, state = _step(oracle, cast_floats(penalty, x.dtype), x, state)
    return unraveller(params)(moved - x), state  # x + (0 − x) is exactly zero


def _step(
    loss: Oracle, penalty: FlatPenalty, x: jax.Array, state: _State
) -> tuple[jax.Array, _State]:
    point, hessian = loss.at(penalty.nearest_feasible(x))

    def measure() -> jax.Array:
        entries = loss.diagonal(hessian, state.diagonal, True).entries
        return penalty.tie(residual.preconditioner(penalty, point, entries))

    is_due = (state.num_steps & (state.num_steps - 1) == 0) & (
        (state.num_steps == 0) | (state.num_steps >= 16)
    )
    diagonal = when(is_due, measure, state.diagonal)  # at steps 0, 16, 32, 64, …
    target = prox_step(penalty, point.x, point.grad, 1 / (state.memory.level * diagonal))
    trial = step.long_trial(
        loss, point, hessian, target.x, least_decrease(point.x, point.grad, target), Line()
    )
    noise = residual.measure(penalty, point, diagonal).noise
    new = step.search(loss, point, trial, noise, jnp.array(True))[0]
    memory = state.memory.updated(Secant.of(new.x - point.x, new.grad - point.grad, diagonal))
    # With no status to report it in, trouble shows as NaN.
    is_sound = jnp.isfinite(point.value + trial.decrease) & ~penalty.is_invalid()
    return jnp.where(is_sound, new.x, jnp.nan), _State(
        optax.safe_increment(state.num_steps), diagonal, memory
    )
