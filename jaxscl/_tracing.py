"""Turns a user's function into data, so that solvers can cache, batch and differentiate it."""

import contextlib
import dataclasses
import inspect
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_USERS_RULE = object()
_LIBRARIES = (jax.__path__[0], os.path.dirname(__file__))


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Keeps accelerators from rounding products to TF32 or bfloat16, unless the user asked."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function without its arrays. Two that compute the same thing are equal."""

    fingerprint: Hashable
    outputs: Any
    jaxpr: Any = dataclasses.field(compare=False)

    @property
    def alters_derivatives(self) -> bool:
        """Whether it has a derivative rule of the user's, or stops a gradient."""

        def search(part: Any) -> bool:
            if isinstance(part, tuple):
                return any(map(search, part))
            return part is _USERS_RULE or (
                isinstance(part, core.Primitive) and part.name == "stop_gradient"
            )

        return search(self.fingerprint)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hoisted:
    """A function as a pytree, whose leaves are the arrays and tracers that it closed over."""

    captured: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, results)


def hoist(fun: Callable[..., Any], *examples: Any, owner: Any) -> tuple[Hoisted, Any]:
    """Traces `fun` on arguments like `examples`. Returns it as a pytree, and its output's shape.

    Tracing on every call means that a rebound global is never stale. `owner` is the user's own
    function: it stands in for those parts of the program that cannot be compared.
    """
    with full_precision():
        closed, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
    jaxpr = closed.jaxpr.replace(consts=[]) if closed.jaxpr is closed else closed.jaxpr
    program = _Program(_fingerprint(jaxpr, _as_key(owner)), jax.tree.structure(shape), jaxpr)
    return Hoisted(list(closed.consts), program), shape


class _Identity:
    """Compares an object by identity, and keeps it alive so that its `id` is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def _as_key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _place_in_library(traced: Any) -> str | None:
    place = getattr(getattr(traced, "debug_info", None), "func_src_info", None) or ""
    return place if any(f" at {root}{os.sep}" in place for root in _LIBRARIES) else None


def _fingerprint(jaxpr: Any, owner: Hashable) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def parameter(value: Any, is_users: bool) -> Hashable:
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            consts = tuple(map(_Identity, getattr(value, "consts", ())))
            return consts, _fingerprint(getattr(value, "jaxpr", value), owner)
        if isinstance(value, tuple | list):
            return tuple(parameter(item, is_users) for item in value)
        if inspect.isfunction(value) or hasattr(value, "call_wrapped"):  # a derivative rule
            # JAX's rules and ours hold no state, so their place in the source identifies them.
            place = _place_in_library(value)
            return (_USERS_RULE, owner) if is_users or place is None else place
        return _as_key(value)

    def equation(eqn: Any) -> Hashable:
        # `defjvps` wraps a user's rule in a function of JAX's, so ask whose function it serves.
        primal = eqn.params.get("call_jaxpr")
        is_users = _place_in_library(getattr(primal, "jaxpr", primal)) is None
        parameters = tuple((name, parameter(value, is_users)) for name, value in eqn.params.items())
        return eqn.primitive, tuple(map(atom, [*eqn.invars, *eqn.outvars])), parameters

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
