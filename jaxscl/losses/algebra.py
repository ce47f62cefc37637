"""Sums, multiples and affine changes of variable, which carry M_f along."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import as_numbers, require, require_finite, require_shape
from jaxscl._tracing import full_precision
from jaxscl.linalg.convert import as_design, as_row_constants
from jaxscl.losses.base import Loss, as_loss


class Combined(Loss):
    """A loss whose `args` hold other losses."""

    def _parts(self) -> list[Loss]:
        return [arg for arg in self.args if isinstance(arg, Loss)]

    def _zeros(self) -> Any:
        if self.fun is _composed:
            return np.zeros(self.args[1].shape[1], self.args[1].dtype)
        return next((z for part in self._parts() if (z := part._zeros()) is not None), None)

    def _is_invalid(self) -> jax.Array:
        faults = [part._is_invalid() for part in self._parts()]
        return jnp.any(jnp.array([*faults, self.fun is _scaled and self.args[1] < 0]))

    def _require_finite_data(self) -> None:
        for part in self._parts():
            part._require_finite_data()


def _summed(x: Any, first: Loss, second: Loss) -> jax.Array:
    return first(x) + second(x)


def _shifted(x: Any, loss: Loss, constant: Any) -> jax.Array:
    value = loss(x)
    return value + jnp.asarray(constant, value.dtype)


def _scaled(x: Any, loss: Loss, factor: Any) -> jax.Array:
    value = loss(x)
    return value * jnp.asarray(factor, value.dtype)


def _composed(x: Any, loss: Loss, A: Any, b: jax.Array) -> jax.Array:
    with full_precision():
        return loss(A.times(x) + b)


def _as_number(name: str, value: Any) -> Any:
    require_shape(name, as_numbers(name, value), (), "one number")
    require_finite(name, value)
    return float(value) if isinstance(value, int) else value


def add(loss: Loss, other: Any) -> Loss:
    if hasattr(type(other), "prox"):
        raise TypeError("A penalty cannot be added to a loss. Pass it to the solver as `prox`.")
    if not callable(other):
        return Combined(_shifted, loss.M_f, (loss, _as_number("constant", other)))
    other = as_loss(other)
    M_f = None if loss.M_f is None or other.M_f is None else jnp.maximum(loss.M_f, other.M_f)
    return Combined(_summed, M_f, (loss, other))


def scale(loss: Loss, factor: Any) -> Loss:
    factor = _as_number("factor", factor)
    require("factor", factor, lambda c: c >= 0, "zero or more", "A negated loss is not convex.")
    return Combined(_scaled, loss.M_f, (loss, factor))


def compose(loss: Loss, A: Any, b: Any) -> Loss:
    A = as_design("A", A)
    b = as_row_constants(b, A)
    return Combined(_composed, None if loss.M_f is None else loss.M_f * A.norm(), (loss, A, b))
