"""Brings out what a traced program hides: users' derivative rules, and arrays in an inner `jit`.

JAX keeps a rule as Python code and runs it when a derivative is first needed. By then the data that
it reads may have been replaced, and the tracers that it closed over are dead. So each rule is
traced here at once, and gives way to a frozen one, whose every array is an operand.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jaxscl.capture.control_flow import CONTROL_FLOW, Arrays
from jaxscl.capture.fingerprint import fingerprint
from jaxscl.capture.origins import (
    RULE_OF,
    bind,
    count_closed_over,
    equations,
    has_users_rule,
    inner_programs,
)

# A rule may call its own function, so there is no last one. Past this order of derivative, a
# function's body is differentiated in place of its rule.
_HIGHEST_ORDER = 3
_REMAT_OPT = "remat_opt"  # `optimize_remat` wraps a forward rule in it, and it has no Hessian


def hides_something(program: Any) -> bool:
    """Whether a user's rule or an array lies inside the equations of `program`."""
    return any(
        has_users_rule(eqn)
        or eqn.primitive.name == _REMAT_OPT
        or any(map(_has_arrays, inner_programs(eqn.params)))
        for eqn in equations(program)
    )


def _has_arrays(program: Any) -> bool:
    return bool(getattr(program, "consts", ()))


def without_arrays(closed: Any) -> Any:
    """The jaxpr alone. From JAX 0.11 on, a jaxpr and a closed one are the same object."""
    return closed.jaxpr.replace(consts=[]) if closed.jaxpr is closed else closed.jaxpr


@dataclasses.dataclass(frozen=True)
class Freezer:
    """Runs functions inside a trace, with nothing left hidden. `keys` tell their rules apart."""

    keys: list[Hashable] = dataclasses.field(default_factory=list)
    order: int = 0  # of the derivative that is being traced

    def call(self, fun: Callable[..., Any], *args: Any) -> Any:
        with core.take_current_trace() as parent, core.set_current_trace(_Watcher(self, parent)):
            return fun(*args)

    def evaluate(self, program: Any, *args: Any) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        inputs = [*getattr(program, "consts", ()), *args]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else values[var]

        for eqn in jaxpr.eqns:
            with eqn.ctx.manager:
                results = self._apply(eqn, [read(var) for var in eqn.invars])
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, eqn: Any, args: list[Any]) -> Arrays:
        if eqn.primitive.name == _REMAT_OPT:
            return self.evaluate(eqn.params["fwd_jaxpr"], *args)
        is_users, is_hiding = has_users_rule(eqn), _is_hiding(eqn.params)
        if is_users and eqn.primitive.name in RULE_OF:
            return self._freeze(eqn, args)
        if is_hiding and eqn.primitive.name in CONTROL_FLOW:
            return CONTROL_FLOW[eqn.primitive.name](self.evaluate, args, **eqn.params)
        inner = (e for program in inner_programs(eqn.params) for e in equations(program))
        if is_users or (is_hiding and any(map(has_users_rule, inner))):
            return self._leave(eqn, args)
        return bind(eqn, *args)

    def _leave(self, eqn: Any, args: list[Any]) -> Arrays:
        self.keys.append(object())  # it cannot be shown equal to any other, so it compiles again
        return bind(eqn, *args)

    def _trace(self, closed: Any) -> tuple[Any, list[Any]]:
        """A program frozen in turn: its jaxpr, which joins the keys, and its arrays."""
        if hides_something(closed):
            closed = jax.make_jaxpr(functools.partial(self.evaluate, closed))(*closed.in_avals)
        jaxpr = without_arrays(closed)
        self.keys.append(fingerprint(jaxpr))
        return jaxpr, list(closed.consts)

    def _freeze(self, eqn: Any, operands: list[Any]) -> Arrays:
        body, count = eqn.params["call_jaxpr"], count_closed_over(eqn)
        if self.order == _HIGHEST_ORDER:
            return self.evaluate(body, *operands)
        args = operands[count:]
        call = functools.partial(bind, eqn, *operands[:count])
        is_reverse = eqn.primitive.name == "custom_vjp_call"
        try:
            seeds = [v.aval for v in eqn.outvars] if is_reverse else map(jax.typeof, args)
            seeds = [aval.to_tangent_aval() for aval in seeds if _is_inexact(aval)]
            derive = functools.partial(_pull if is_reverse else _push, call)
            rule = jax.make_jaxpr(derive)(args, seeds)
        except Exception:  # the solve may never need this rule. If it does, JAX raises then.
            return self._leave(eqn, operands)
        has_forward_mode = not is_reverse or _can_transpose(rule, len(args), len(eqn.outvars))
        if self.order > 0 and not has_forward_mode:  # which a Hessian needs
            return self.evaluate(body, *operands)
        call_body = functools.partial(jax.core.eval_jaxpr, body.jaxpr, body.consts)
        body, closed_over = self._trace(
            jax.make_jaxpr(lambda a: call_body(*operands[:count], *a))(args)
        )
        rule, read_by_rule = dataclasses.replace(self, order=self.order + 1)._trace(rule)
        frozen = _Frozen(body, rule, seeds, is_reverse, eqn.params["symbolic_zeros"])
        self.keys.append((is_reverse, frozen.skips_zeros, len(closed_over), len(read_by_rule)))
        function = frozen.in_both_modes() if has_forward_mode else frozen.in_reverse_mode()
        return function(closed_over, read_by_rule, args)


def _is_hiding(params: dict[str, Any]) -> bool:
    return any(_has_arrays(inner) or hides_something(inner) for inner in inner_programs(params))


class _Watcher(jax.core.Trace):
    """Hands each call to a `Freezer` as it is made, while all that its rule closes over lives."""

    def __init__(self, freezer: Freezer, parent: Any) -> None:
        super().__init__()
        self.freezer, self.parent, self.requires_low = freezer, parent, parent.requires_low

    def stage_value(self, value: Any) -> Any:
        return self.parent.stage_value(value)

    def process_primitive(self, primitive: Any, args: Any, params: Any) -> Any:
        with core.set_current_trace(self.parent):
            if not _is_hiding(params) and not any(map(callable, params.values())):
                return primitive.bind(*args, **params)
        results = self._hand_over(primitive, args, params)
        return results if primitive.multiple_results else results[0]

    def process_custom_jvp_call(
        self, primitive: Any, fun: Any, jvp: Any, args: Any, **params: Any
    ) -> Any:
        return self._hand_over(primitive, args, {"subfuns": (fun, jvp), **params}, jvp.stores)

    def process_custom_vjp_call(
        self, primitive: Any, fun: Any, fwd: Any, bwd: Any, args: Any, **params: Any
    ) -> Any:
        return self._hand_over(primitive, args, {"subfuns": (fun, fwd, bwd), **params}, fwd.stores)

    def _hand_over(self, primitive: Any, args: Any, params: Any, stores: Any = ()) -> Any:
        with core.set_current_trace(self.parent):
            staged = jax.make_jaxpr(lambda *args: primitive.bind(*args, **params))(*args)
            results = self.freezer.evaluate(staged, *args)
        for store in stores:  # the caller expects either the function or its rule to have run
            if store is not None:
                store.reset()
        return results


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """A function and its rule as jaxprs, called with the arrays of each and then the arguments."""

    body: Any
    rule: Any  # from the arguments and `seeds`, to the results and the derivatives
    seeds: list[Any]  # the types of the tangents, or of the cotangents if it `is_reverse`
    is_reverse: bool
    skips_zeros: bool

    def _call(self, closed_over: Arrays, read_by_rule: Arrays, args: Arrays) -> Arrays:
        return jax.core.eval_jaxpr(self.body, closed_over, *args)

    def _derive(self, read_by_rule: Arrays, args: Arrays, seeds: Arrays) -> tuple[Arrays, Arrays]:
        outputs = jax.core.eval_jaxpr(self.rule, read_by_rule, *args, *seeds)
        return outputs[: len(self.body.outvars)], outputs[len(self.body.outvars) :]

    def in_both_modes(self) -> Callable[..., Arrays]:
        function = jax.custom_jvp(lambda *operands: self._call(*operands))
        function.defjvp(self._jvp, symbolic_zeros=True)
        return function

    def _jvp(self, primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
        closed_over, read_by_rule, args = primals
        results, changes = self._push_arguments(read_by_rule, args, _inexact(tangents[2], args))
        if moving := _moving(closed_over, tangents[0]):  # the rule says nothing about these

            def body(moved: dict[int, Any]) -> Arrays:
                return _inexact(self._call(_replaced(closed_over, moved), (), args))

            more = jax.jvp(body, ({i: closed_over[i] for i in moving},), (moving,))[1]
            changes = [a + b for a, b in zip(changes, more, strict=True)]
        others = [np.zeros(np.shape(result), jax.dtypes.float0) for result in results]
        return results, _merged(results, changes, others)

    def _push_arguments(self, arrays: Arrays, args: Arrays, tangents: Arrays) -> tuple[Any, Any]:
        derive = functools.partial(self._derive, arrays, args)
        moving, zeros = _moving(_inexact(args), tangents), [_zeros(aval) for aval in self.seeds]
        if self.is_reverse:
            results = derive(zeros)[0]
            pull = jax.linear_transpose(lambda c: {i: derive(c)[1][i] for i in moving}, zeros)
            return results, pull(moving)[0]
        if not self.skips_zeros:
            return derive(_replaced(zeros, moving))
        # This rule counts on never multiplying a zero tangent, whose factor may be infinite.
        at = {i: zeros[i] for i in moving}
        _, changes, results = jax.jvp(
            lambda moved: derive(_replaced(zeros, moved))[::-1], (at,), (moving,), has_aux=True
        )
        return results, changes

    def in_reverse_mode(self) -> Callable[..., Arrays]:
        def forwards(*operands: Any) -> tuple[Arrays, Any]:
            _, read_by_rule, args = operands
            return self._derive(read_by_rule, args, [_zeros(a) for a in self.seeds])[0], operands

        def backwards(operands: Any, cotangents: Arrays) -> tuple[Any, ...]:
            closed_over, read_by_rule, args = operands
            seeds = _inexact(cotangents)
            pulled = _merged(args, self._derive(read_by_rule, args, seeds)[1], [None] * len(args))
            return through_body(closed_over, args, seeds), None, pulled

        def through_body(closed_over: Arrays, args: Arrays, seeds: Arrays) -> Any:
            try:
                _, pull = jax.vjp(lambda c: _inexact(self._call(c, (), args)), closed_over)
                return pull(seeds)[0]
            except (ValueError, NotImplementedError):  # no reverse mode, as in a `while_loop`
                return [a * jnp.nan if _is_inexact(jax.typeof(a)) else None for a in closed_over]

        function = jax.custom_vjp(lambda *operands: self._call(*operands))
        function.defvjp(forwards, backwards)
        return function


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _zeros(aval: Any) -> jax.Array:
    return jax.lax.full_like(aval, 0)


def _inexact(items: Arrays, like: Arrays | None = None) -> list[Any]:
    """The items in those places where `like`, or else the item itself, has a derivative."""
    pairs = zip(items, items if like is None else like, strict=True)
    return [item for item, array in pairs if _is_inexact(jax.typeof(array))]


def _merged(like: Arrays, inexact: Arrays, others: Arrays) -> list[Any]:
    """The inverse of `_inexact`."""
    given, pairs = iter(inexact), zip(like, others, strict=True)
    return [next(given) if _is_inexact(jax.typeof(array)) else other for array, other in pairs]


def _moving(primals: Arrays, tangents: Arrays) -> dict[int, Any]:
    return {
        index: tangent
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and _is_inexact(jax.typeof(primals[index]))
    }


def _replaced(items: Arrays, new: dict[int, Any]) -> list[Any]:
    return [new.get(*pair) for pair in enumerate(items)]


def _of_inexact(call: Callable[..., Arrays], args: Arrays) -> Callable[[Arrays], Any]:
    def restricted(inexact: Arrays) -> tuple[Arrays, Arrays]:
        results = call(*_merged(args, inexact, args))
        return _inexact(results), results

    return restricted


def _push(call: Callable[..., Arrays], args: Arrays, tangents: Arrays) -> Arrays:
    restricted = _of_inexact(call, args)
    inexact, changes, results = jax.jvp(restricted, (_inexact(args),), (tangents,), has_aux=True)
    return [*_merged(results, inexact, results), *changes]


def _pull(call: Callable[..., Arrays], args: Arrays, cotangents: Arrays) -> Arrays:
    inexact, pull, results = jax.vjp(_of_inexact(call, args), _inexact(args), has_aux=True)
    return [*_merged(results, inexact, results), *pull(cotangents)[0]]


def _can_transpose(rule: Any, num_args: int, num_results: int) -> bool:
    """Whether a backward rule is plainly linear, so that its transpose gives forward mode."""

    def transpose(args: Arrays, seeds: Arrays, tangents: Arrays) -> Any:
        pull = functools.partial(core.jaxpr_as_fun(rule), *args)
        return jax.linear_transpose(lambda c: pull(*c)[num_results:], seeds)(tangents)

    inputs = list(rule.in_avals)
    try:
        jax.make_jaxpr(transpose)(
            inputs[:num_args], inputs[num_args:], list(rule.out_avals)[num_results:]
        )
    except Exception:  # each primitive refuses in its own way
        return False
    return True
