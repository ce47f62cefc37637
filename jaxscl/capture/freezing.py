"""Brings out what a traced program hides: users' derivative rules, and arrays in an inner `jit`.

JAX keeps a rule as Python code and runs it when a derivative is first needed. By then the data that
it reads may have been replaced, and the tracers that it closed over are dead. So each rule is
traced here at once, and gives way to a frozen one, whose every array is an operand.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxscl._types import PyTree
from jaxscl.backend.jaxprs import Arrays, Traced, as_function, opened, type_of, without_arrays
from jaxscl.capture import internals
from jaxscl.capture.fingerprint import TracedRule, fingerprint
from jaxscl.capture.internals import bind, evaluate, has_users_rule, inner_programs

# A rule may call its own function, so there is no last one. Past this order of derivative, a
# function's body is differentiated in place of its rule.
_HIGHEST_ORDER = 3

Moving = dict[int, jax.Array]  # tangents, by the places of their operands


def hides_something(program: Traced) -> bool:
    """Whether its equations hold a user's rule, an array, or a product that was traced before."""
    return any(map(_is_hiding, opened(program)[0].eqns))


def _is_hiding(eqn: JaxprEqn) -> bool:
    if internals.is_ours(eqn):  # a solve is traced once, and then kept
        return False
    if has_users_rule(eqn) or eqn.primitive.name == internals.OPTIMISED_RULE:
        return True
    if internals.lacks_precision(eqn.params):
        return True
    return any(opened(p)[1] or hides_something(p) for p in inner_programs(eqn.params))


def apply_frozen(eqn: JaxprEqn, operands: Arrays, order: int = 0) -> Arrays:
    """Runs an equation with nothing left hidden. `order` is that of the derivative being traced."""
    if has_users_rule(eqn):
        return _freeze(eqn, operands, order)
    if internals.lacks_precision(eqn.params):
        return bind(eqn.replace(params=eqn.params | {"precision": internals.HIGHEST}), operands)
    inner = internals.equations(*inner_programs(eqn.params))
    is_known = eqn.primitive.name in internals.CONTROL_FLOW
    if _is_hiding(eqn) and (is_known or any(map(has_users_rule, inner))):
        return internals.trace_anew(functools.partial(apply_frozen, order=order), eqn, operands)
    return bind(eqn, operands)


def _frozen_in_turn(closed: ClosedJaxpr, order: int) -> tuple[Jaxpr, Arrays]:
    """A program's jaxpr and its arrays."""
    if hides_something(closed):
        run = functools.partial(evaluate, functools.partial(apply_frozen, order=order), closed)
        closed = jax.make_jaxpr(run)(closed.in_avals)
    return without_arrays(closed), list(closed.consts)


def _freeze(eqn: JaxprEqn, operands: Arrays, order: int) -> Arrays:
    body, count = internals.unruled(eqn)
    unruled = functools.partial(evaluate, functools.partial(apply_frozen, order=order), body)
    if order == _HIGHEST_ORDER:
        return unruled(operands)
    fixed, args = operands[:count], operands[count:]
    is_reverse = eqn.primitive.name == internals.REVERSE_RULE
    seeds = _tangent_types(map(jax.typeof, args))
    cotangents = _tangent_types(map(type_of, eqn.outvars))
    derive = functools.partial(_pull if is_reverse else _push, lambda a: bind(eqn, [*fixed, *a]))
    if (rule := _traced(derive, args, cotangents if is_reverse else seeds)) is None:
        return bind(eqn, operands)  # the solve may never need this rule. If it does, JAX raises.
    forward = _traced(functools.partial(_transposed, rule), args, seeds) if is_reverse else rule
    if order > 0 and forward is None:  # a Hessian needs forward mode
        return unruled(operands)
    body, arrays = _frozen_in_turn(body, order)
    rule, read_by_rule = _frozen_in_turn(rule if forward is None else forward, order + 1)
    skips_zeros = is_reverse or eqn.params.get("symbolic_zeros", False)
    frozen = _Frozen(body, rule, cotangents if forward is None else seeds, skips_zeros)
    function = frozen.in_reverse_mode() if forward is None else frozen.in_both_modes()
    return function([*arrays, *fixed], read_by_rule, args)


def _traced(fun: Callable[..., Arrays], args: Arrays, seeds: Arrays) -> ClosedJaxpr | None:
    try:
        return jax.make_jaxpr(fun)(args, seeds)
    except Exception:  # each rule and each primitive refuses in its own way
        return None


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """A function and its rule as jaxprs, called with the arrays of each and then the arguments."""

    body: Jaxpr
    rule: Jaxpr  # from the arguments and `seeds`, to the results and the derivatives
    seeds: list[
        jax.core.ShapedArray
    ]  # the types of the tangents, or in reverse mode of the cotangents
    skips_zeros: bool

    def _call(self, closed_over: Arrays, read_by_rule: Arrays, args: Arrays) -> Arrays:
        return as_function(self.body)(*closed_over, *args)

    def _derive(self, read_by_rule: Arrays, args: Arrays, moving: Moving) -> tuple[Arrays, Arrays]:
        seeds = _replaced([jax.lax.full_like(aval, 0) for aval in self.seeds], moving)
        outputs = as_function(self.rule)(*read_by_rule, *args, *seeds)
        return outputs[: len(self.body.outvars)], outputs[len(self.body.outvars) :]

    def _keyed(
        self, rule: Callable[..., tuple[Arrays, Any]]
    ) -> Callable[..., tuple[Arrays, Arrays]]:
        return TracedRule((fingerprint(self.rule), len(self.seeds), self.skips_zeros), rule)

    def in_both_modes(self) -> Callable[..., Arrays]:
        function = jax.custom_jvp(lambda *operands: self._call(*operands))
        function.defjvp(self._keyed(self._jvp), symbolic_zeros=True)
        return function

    def _jvp(
        self, primals: tuple[Arrays, Arrays, Arrays], tangents: tuple[Arrays, Arrays, Arrays]
    ) -> tuple[Arrays, Arrays]:
        closed_over, read_by_rule, args = primals
        derive = functools.partial(self._derive, read_by_rule, args)
        moving = _moving(_inexact(args), _inexact(tangents[2], args))
        if self.skips_zeros:  # it never multiplies a zero tangent, whose factor may be infinite
            at = jax.tree.map(jnp.zeros_like, moving)
            _, changes, results = jax.jvp(lambda t: derive(t)[::-1], (at,), (moving,), has_aux=True)
        else:
            results, changes = derive(moving)
        if moving := _moving(closed_over, tangents[0]):  # the rule says nothing about these

            def body(moved: Moving) -> Arrays:
                return _inexact(self._call(_replaced(closed_over, moved), (), args))

            more = jax.jvp(body, ({i: closed_over[i] for i in moving},), (moving,))[1]
            changes = [a + b for a, b in zip(changes, more, strict=True)]
        others = [np.zeros(np.shape(result), jax.dtypes.float0) for result in results]
        return results, _merged(results, changes, others)

    def in_reverse_mode(self) -> Callable[..., Arrays]:
        def backwards(
            operands: tuple[Arrays, Arrays, Arrays], cotangents: Arrays
        ) -> tuple[PyTree, ...]:
            (closed_over, read_by_rule, args), seeds = operands, _inexact(cotangents)
            pulled = self._derive(read_by_rule, args, dict(enumerate(seeds)))[1]
            try:
                _, pull = jax.vjp(lambda c: _inexact(self._call(c, (), args)), closed_over)
                (through_body,) = pull(seeds)
            except (ValueError, NotImplementedError):  # no reverse mode, as in a `while_loop`
                unknown = [a * jnp.nan for a in _inexact(closed_over)]
                through_body = _merged(closed_over, unknown, [None] * len(closed_over))
            return through_body, None, _merged(args, pulled, [None] * len(args))

        function = jax.custom_vjp(lambda *operands: self._call(*operands))
        function.defvjp(self._keyed(lambda *a: (self._derive(a[1], a[2], {})[0], a)), backwards)
        return function


def _is_inexact(aval: jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _tangent_types(avals: Iterable[jax.core.ShapedArray]) -> list[jax.core.ShapedArray]:
    return [aval.to_tangent_aval() for aval in avals if _is_inexact(aval)]


def _inexact(items: Arrays, like: Arrays | None = None) -> list[jax.Array]:
    """The items in those places where `like`, or else the item itself, has a derivative."""
    pairs = zip(items, items if like is None else like, strict=True)
    return [item for item, array in pairs if _is_inexact(jax.typeof(array))]


def _merged(like: Arrays, inexact: Arrays, others: Arrays) -> list[jax.Array]:
    """The inverse of `_inexact`."""
    given, pairs = iter(inexact), zip(like, others, strict=True)
    return [next(given) if _is_inexact(jax.typeof(array)) else other for array, other in pairs]


def _moving(primals: Arrays, tangents: Arrays) -> Moving:
    given = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
    return {i: t for i, t in given.items() if _is_inexact(jax.typeof(primals[i]))}


def _replaced(items: Arrays, new: Moving) -> list[jax.Array]:
    return [new.get(*pair) for pair in enumerate(items)]


def _of_inexact(
    call: Callable[..., Arrays], args: Arrays
) -> Callable[[Arrays], tuple[Arrays, Arrays]]:
    def restricted(inexact: Arrays) -> tuple[Arrays, Arrays]:
        results = call(_merged(args, inexact, args))
        return _inexact(results), results

    return restricted


def _push(call: Callable[..., Arrays], args: Arrays, tangents: Arrays) -> Arrays:
    restricted = _of_inexact(call, args)
    inexact, changes, results = jax.jvp(restricted, (_inexact(args),), (tangents,), has_aux=True)
    return [*_merged(results, inexact, results), *changes]


def _pull(call: Callable[..., Arrays], args: Arrays, cotangents: Arrays) -> Arrays:
    inexact, pull, results = jax.vjp(_of_inexact(call, args), _inexact(args), has_aux=True)
    return [*_merged(results, inexact, results), *pull(cotangents)[0]]


def _transposed(pull: ClosedJaxpr, args: Arrays, tangents: Arrays) -> Arrays:
    """What `_push` would give, from a traced `_pull` that is plainly linear."""
    zeros = [jax.lax.full_like(aval, 0) for aval in pull.in_avals[len(args) :]]
    count = len(pull.out_avals) - len(tangents)
    push = jax.linear_transpose(lambda c: evaluate(bind, pull, [*args, *c])[count:], zeros)
    return [*evaluate(bind, pull, [*args, *zeros])[:count], *push(tangents)[0]]
