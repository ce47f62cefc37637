"""Gathers a loop's arithmetic on single numbers into a few kernels.

XLA makes a kernel for each number that a loop carries or a vector operation reads, repeats in each
what they share, and takes some milliseconds to compile every one. The only kernel with many
results is a reduction of several operands, whose combining function may hold any arithmetic. So
each stage of such arithmetic becomes the combining function of one reduction.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxscl.capture.internals import bind, equations, opened
from jaxscl.linalg.meshes import has_explicit_axes, is_in_shard_map

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC = frozenset(
    """abs add and convert_element_type div eq exp ge gt integer_pow is_finite jit le log log1p lt
    max min mul ne neg not or rsqrt select_n shift_right_arithmetic sign sqrt sub xor""".split()  # noqa: SIM905
)
_REPEATABLE = _ARITHMETIC - {"jit"} | {"broadcast_in_dim"}
_FEWEST = 4  # operations in a stage. XLA fuses fewer with those that read them.


def fused(fun: F) -> F:
    """`fun`, with the same results. Under `vmap`, its arguments should all be in the batch."""
    return _rewritten(fun, _evaluate_in_stages)


def without_repeats(fun: F) -> F:
    """`fun`, with each entrywise operation done once. Second derivatives repeat many."""
    return _rewritten(fun, lambda jaxpr, values: _evaluate(jaxpr.eqns, values))


def _rewritten(fun: F, evaluate: Callable[[Any, dict[Any, Any]], None]) -> F:
    @functools.wraps(fun)
    def rewritten(*args: Any) -> Any:
        if has_explicit_axes() or is_in_shard_map():  # there like numbers may differ in type
            return fun(*args)
        closed, shape = jax.make_jaxpr(fun, return_shape=True)(*args)
        jaxpr, inputs = closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        evaluate(jaxpr, values)
        return jax.tree.unflatten(jax.tree.structure(shape), _read(jaxpr.outvars, values))

    return rewritten  # type: ignore[return-value]


def _evaluate_in_stages(jaxpr: Any, values: dict[Any, Any], arguments: Any = None) -> None:
    arguments = set(jaxpr.invars if arguments is None else arguments)
    if [eqn.primitive.name for eqn in jaxpr.eqns] == ["jit"]:  # its trace is shared with others
        (call,), (body, consts) = jaxpr.eqns, opened(jaxpr.eqns[0].params["jaxpr"])
        inputs = [*consts, *_read(call.invars, values)]
        inner = dict(zip([*body.constvars, *body.invars], inputs, strict=True))
        pairs = zip(body.invars, call.invars, strict=True)
        _evaluate_in_stages(body, inner, [a for a, b in pairs if arguments & {*_variables([b])}])
        values.update(zip(call.outvars, _read(body.outvars, inner), strict=True))
        return
    stages = _schedule(jaxpr, arguments)
    for place, eqns in sorted(stages.items()):
        later = _inputs(eqn for other in stages if other > place for eqn in stages[other])
        needed = {*later, *_variables(jaxpr.outvars)}
        results = [var for eqn in eqns for var in eqn.outvars if var in needed]
        if place % 2 and _suits_one_kernel(eqns, results):
            values.update(zip(results, _in_one_kernel(eqns, results, values), strict=True))
        else:
            _evaluate(eqns, values)


def constant(value: Any) -> jax.Array:
    """A constant that stands once in the program. A literal is written out again for every use."""
    return lax.stop_gradient(value)


def least(dtype: Any) -> np.ndarray:
    """The identity of `max`."""
    if dtype.kind == "b":
        return np.array(False)
    return np.array(-np.inf if dtype.kind == "f" else np.iinfo(dtype).min, dtype)


def _schedule(jaxpr: Any, arguments: set[Any]) -> dict[int, list[Any]]:
    """The operations by stage, each as late as it can be. Arithmetic has the odd stages."""
    is_arithmetic, first_read = (
        _find_arithmetic(jaxpr, arguments),
        dict.fromkeys(_variables(jaxpr.outvars), 0),
    )
    stages: dict[int, list[Any]] = collections.defaultdict(list)
    for eqn in reversed(jaxpr.eqns):
        readers = [first_read[var] for var in eqn.outvars if var in first_read]
        if readers or eqn.effects:
            place = min(readers, default=0)
            place -= place % 2 != is_arithmetic[id(eqn)]
            stages[place].insert(0, eqn)
            first_read |= {
                var: min(place, first_read.get(var, 0)) for var in _variables(eqn.invars)
            }
    return stages


def _find_arithmetic(jaxpr: Any, arguments: set[Any]) -> dict[int, bool]:
    """What is the same for a whole batch must stay so, unless only other arithmetic reads it.

    That is what does not depend on the arguments, or does so through `any_member`.
    """
    varies = set(arguments)
    for eqn in jaxpr.eqns:
        is_shared = eqn.primitive.name == "custom_vmap_call" and _is_scalar(eqn)
        if not (is_shared or varies.isdisjoint(_variables(eqn.invars))):
            varies.update(eqn.outvars)
    found, read_by_others = {}, set(_variables(jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        may_join = not varies.isdisjoint(eqn.outvars) or read_by_others.isdisjoint(eqn.outvars)
        found[id(eqn)] = may_join and _is_arithmetic(eqn)
        if not found[id(eqn)]:
            read_by_others.update(_variables(eqn.invars))
    return found


def _is_scalar(eqn: Any) -> bool:
    return not any(atom.aval.shape for atom in (*eqn.invars, *eqn.outvars))


def _is_arithmetic(eqn: Any) -> bool:
    inner = equations(eqn.params["jaxpr"]) if eqn.primitive.name == "jit" else ()
    if eqn.primitive.name not in _ARITHMETIC or not _is_scalar(eqn):
        return False
    is_ordered = all(
        atom.aval.dtype not in (np.complex64, np.complex128) for atom in (*eqn.invars, *eqn.outvars)
    )
    return is_ordered and all(map(_is_arithmetic, inner))  # they will be reduced by `max`


def _suits_one_kernel(eqns: list[Any], results: list[Any]) -> bool:
    floats = {var.aval.dtype for var in (*_inputs(eqns), *results) if var.aval.dtype.kind == "f"}
    return len(eqns) >= _FEWEST and len(results) > 1 and len(floats) < 2  # XLA will not mix them


def _in_one_kernel(eqns: list[Any], results: list[Any], values: dict[Any, Any]) -> Sequence[Any]:
    """Reduces two copies of each input by `max`, and computes the results from those maxima.

    That is associative, so any order of reduction gives the same. XLA would see through one copy.
    """
    inputs = _inputs(eqns)

    def combine(left: Any, right: Any) -> tuple[Any, ...]:
        triples = zip(inputs, left, right, strict=False)
        known: dict[Any, Any] = {
            var: a | b if a.dtype == bool else lax.max(a, b) for var, a, b in triples
        }
        _evaluate(eqns, known)
        return tuple(known[var] for var in (*inputs, *results))

    copies = [lax.broadcast(values[var], (2,)) for var in inputs]
    dtypes = [var.aval.dtype for var in (*inputs, *results)]
    spare = {copy.dtype: copy for copy in copies}  # a result needs an operand of its type
    spare |= {
        dtype: copies[0].astype(dtype) for dtype in dict.fromkeys(dtypes) if dtype not in spare
    }
    identities = {dtype: _once(values, dtype, constant, least(dtype)) for dtype in spare}
    operands = (*copies, *(spare[dtype] for dtype in dtypes[len(inputs) :]))
    reduced = lax.reduce(operands, tuple(identities[t] for t in dtypes), combine, (0,))
    # StableHLO prunes unused results, and may then take the results' places for the inputs'.
    return lax.optimization_barrier(reduced)[len(inputs) :]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _inputs(eqns: Iterable[Any]) -> list[Any]:
    """What these operations read but do not make."""
    eqns = list(eqns)
    made = {var for eqn in eqns for var in eqn.outvars}
    return list(dict.fromkeys(v for eqn in eqns for v in _variables(eqn.invars) if v not in made))


def _read(atoms: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    return [
        values.get(_name(atom), atom.val) if isinstance(atom, core.Literal) else values[atom]
        for atom in atoms
    ]


def _evaluate(eqns: Sequence[Any], values: dict[Any, Any]) -> None:
    """Adds their results to `values`. Arithmetic that was done before is not repeated."""
    for eqn in eqns:
        key: Any = id(eqn)
        if eqn.primitive.name in _REPEATABLE:
            operands = (
                _name(a) if isinstance(a, core.Literal) else id(values[a]) for a in eqn.invars
            )
            key = eqn.primitive, eqn.outvars[0].aval, *operands, *eqn.params.values()
        if key not in values:
            values[key] = bind(eqn, [_operand(eqn, atom, values) for atom in eqn.invars])
        values.update(zip(eqn.outvars, values[key], strict=True))


def _operand(eqn: Any, atom: Any, values: dict[Any, Any]) -> Any:
    """A constant is written out once, and a number is spread over an array's shape once."""
    if isinstance(atom, core.Literal):
        return _once(values, _name(atom), constant, atom.val)
    value = values[atom]
    if eqn.primitive.name not in _ARITHMETIC - {"jit"} or atom.aval.shape or _is_scalar(eqn):
        return value
    shape = eqn.outvars[0].aval.shape
    return _once(values, (id(value), shape), lax.broadcast, value, shape)


def _once(values: dict[Any, Any], key: Hashable, make: Callable[..., Any], *args: Any) -> Any:
    if key not in values:
        values[key] = make(*args)
    return values[key]


def _name(literal: Any) -> Hashable:
    return literal.aval, np.asarray(literal.val).tobytes()
