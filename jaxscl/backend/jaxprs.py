"""A traced function, apart from the arrays that it closed over."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import jax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

from jaxscl._types import PyTree

Arrays: TypeAlias = Sequence[Any]  # arrays, tracers, literals' values, or symbolic zeros
Traced: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | core.Literal
Params: TypeAlias = dict[str, Any]  # of an equation
T = TypeVar("T")


def type_of(atom: Atom) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def opened(program: Traced) -> tuple[Jaxpr, Arrays]:
    """A jaxpr, and the arrays that it holds. From JAX 0.11 on, a closed one is the same object."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def without_arrays(closed: ClosedJaxpr) -> Jaxpr:
    return closed.jaxpr.replace(consts=[]) if closed.jaxpr is closed else closed.jaxpr


def as_function(jaxpr: Jaxpr) -> Callable[..., Arrays]:
    """A jaxpr that holds no arrays, as a function of its constants and its inputs."""
    count = len(jaxpr.constvars)
    return lambda *values: jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])


def closure_converted(
    fun: Callable[..., T], *examples: PyTree
) -> tuple[Callable[..., T], list[jax.Array]]:
    """`fun` with all that it closes over as a first argument, and that argument.

    `jax.closure_convert` takes out only what is being differentiated.
    """
    closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*examples)
    run, structure = as_function(without_arrays(closed)), jax.tree.structure(shapes)

    def converted(consts: Arrays, *args: PyTree) -> T:
        return jax.tree.unflatten(structure, run(*consts, *jax.tree.leaves(args)))

    return converted, list(closed.consts)
