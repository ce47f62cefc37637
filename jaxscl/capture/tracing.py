"""Turns a user's function into data, so that solvers can cache, batch and differentiate it."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from jaxscl._types import Array, PyTree
from jaxscl.backend.jaxprs import type_of, without_arrays
from jaxscl.backend.precision import full_precision
from jaxscl.capture import internals
from jaxscl.capture.fingerprint import fingerprint
from jaxscl.capture.freezing import apply_frozen, hides_something
from jaxscl.capture.numbers import find_numbers, with_numbers_as_inputs


@dataclasses.dataclass(frozen=True)
class TracedProgram:
    """A traced function without its arrays. Two that compute the same thing are equal."""

    fingerprint: Hashable
    outputs: jax.tree_util.PyTreeDef
    as_traced: Jaxpr = dataclasses.field(compare=False)
    takes_numbers: bool = False  # whether the function's Python numbers are among its inputs
    twins: tuple[tuple[int, int], ...] = ()  # pairs of captured arrays that are one in memory

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        """It is made only when a program is compiled, so a warm call does not pay for it."""
        return with_numbers_as_inputs(self.as_traced) if self.takes_numbers else self.as_traced

    @property
    def alters_derivatives(self) -> bool:
        """Whether it has a derivative rule of the user's, or stops a gradient."""
        return any(map(_alters_derivatives, internals.equations(self.as_traced)))

    @functools.cached_property
    def takes_roots(self) -> bool:
        """Whether it takes a square root or a complex modulus, and has no side effect."""
        return not self.as_traced.effects and any(
            eqn.primitive.name == "sqrt"
            or (eqn.primitive.name == "abs" and type_of(eqn.invars[0]).dtype.kind == "c")
            for eqn in internals.equations(self.as_traced)
        )

    @property
    def rounds(self) -> bool:
        """Whether it asks for less than float32 anywhere."""
        return any(map(_rounds, internals.users_equations(self.as_traced)))


def _alters_derivatives(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name in internals.RULE_OF:
        return internals.has_users_rule(eqn)
    is_blind = eqn.primitive.name == "stop_gradient" or internals.transposes_unseen(eqn)
    return is_blind or any(map(internals.is_code, eqn.params.values()))


def _rounds(eqn: JaxprEqn) -> bool:
    dtypes = [type_of(var).dtype for var in eqn.outvars if hasattr(var.aval, "dtype")]
    is_short = any(jnp.issubdtype(t, jnp.floating) and jnp.finfo(t).bits < 32 for t in dtypes)
    is_rough = eqn.params.get("precision") not in (None, internals.HIGHEST)
    return is_short or is_rough or eqn.primitive.name == "reduce_precision"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hoisted:
    """A function as a pytree, whose leaves are the arrays and tracers that it closed over."""

    captured: list[Array]
    program: TracedProgram = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: PyTree) -> Any:
        inputs = *self.captured, *jax.tree.leaves(args)
        results = internals.evaluate(internals.bind_by_platform, self.program.jaxpr, inputs)
        return jax.tree.unflatten(self.program.outputs, results)


def hoist(
    fun: Callable[..., PyTree], *examples: PyTree, owner: PyTree, with_numbers: bool = False
) -> tuple[Hoisted, Any]:
    """Traces `fun` on arguments like `examples`. Returns it as a pytree, and its output's shape.

    Tracing on every call means that a rebound global is never stale. `owner` is the user's own
    function, for messages. `with_numbers` makes leaves of the Python floats in `fun` as well.
    """
    unknown = None
    with full_precision(), _advice_on_containers(owner):
        closed, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*examples)
        if hides_something(closed):
            try:
                from jaxscl.capture.interception import intercept

                closed = jax.make_jaxpr(functools.partial(intercept, apply_frozen, fun))(*examples)
            except Exception:  # JAX did something unknown, so `fun` stays as it was written
                unknown = object()  # which equals no other, and compiles afresh
    jaxpr = without_arrays(closed)
    literals = dict(find_numbers(jaxpr)) if with_numbers else {}
    numbers = [np.asarray(literal.val, type_of(literal).dtype) for literal in literals.values()]
    key = fingerprint(jaxpr, literals), unknown
    captured = [*numbers, *closed.consts]
    program = TracedProgram(key, jax.tree.structure(shape), jaxpr, bool(literals), _twins(captured))
    return Hoisted(captured, program), shape


def _twins(arrays: list[Array]) -> tuple[tuple[int, int], ...]:
    """Each `X.T` of a NumPy matrix is a new object, which JAX takes for another constant."""
    firsts: dict[Hashable, int] = {}
    views = {
        i: a.__array_interface__
        for i, a in enumerate(arrays)
        if isinstance(a, np.ndarray) and a.ndim > 1
    }
    keys = {i: (a["data"], a["shape"], a["strides"], a["typestr"]) for i, a in views.items()}
    return tuple((i, firsts[key]) for i, key in keys.items() if firsts.setdefault(key, i) != i)


class _ContainerError(TypeError):
    """A user's function computed with a container that JAX cannot trace."""


class _MaskError(_ContainerError, ValueError):
    """JAX raises either kind for a masked array, depending on where it meets it."""


@contextlib.contextmanager
def _advice_on_containers(owner: PyTree) -> Iterator[None]:
    try:
        yield
    except _ContainerError:
        raise
    except (TypeError, ValueError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
        name = getattr(owner, "__name__", type(owner).__name__)
        where = f"in `args` or closed over by `{name}`"
        if "masked arrays" in str(error) or any(m.startswith("numpy.ma.") for m in modules):
            raise _MaskError(
                f"JAX cannot compute with a masked array, and there is one {where}. Drop the "
                "masked entries, or replace them with `.filled(value)`."
            ) from error
        if "'pandas." in str(error) or any(m.startswith("pandas.") for m in modules):
            raise _ContainerError(
                f"JAX cannot compute with a pandas DataFrame or Series, and there is one {where}. "
                "Pass its numbers as an array, from `.to_numpy(float)`."
            ) from error
        raise
