"""All that rests on JAX's inner workings: how a jaxpr holds programs and rules, and how it is run.

What is not recognised here is only ever slower. A rule is then traced and compared, and other code
is equal to nothing but itself.
"""

import functools
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core, source_info_util
from jax.extend.core import JaxprEqn

from jaxscl.backend.jaxprs import Arrays, Atom, Params, Traced, opened
from jaxscl.backend.precision import PRECISION_SLOWS_A_CPU, by_platform, full_precision

Evaluate = Callable[[Traced, Arrays], Arrays]  # runs a program
Apply = Callable[[JaxprEqn, Arrays], Arrays]  # runs an equation

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
REVERSE_RULE = "custom_vjp_call"
RULE_OF = {"custom_jvp_call": "jvp_jaxpr_fun", REVERSE_RULE: "fwd_jaxpr_thunk"}
PARTS_OF_RULE = (*RULE_OF.values(), "bwd", "out_trees")
_WRAPPED = ("fn", "jvp", "fwd", "jvp_jaxpr_fun", "fwd_jaxpr_thunk")  # in the closure of a wrapper
# Their rules are the derivatives of their functions, and take no function from their caller.
_MATHEMATICS = re.compile(
    r"jaxscl\.|jax\._src\.(nn|numpy|scipy|third_party|ops|lax\.(erf|lax|other|special|trig))\b"
)
_LIBRARIES = tuple(sys.modules[name].__path__[0] + os.sep for name in ("jax", "jaxscl"))


def is_program(value: object) -> bool:
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)


def inner_programs(params: Params) -> Iterator[Traced]:
    for value in params.values():
        yield from filter(is_program, value if isinstance(value, tuple | list) else (value,))


def equations(*programs: Traced) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for program in programs:
        for eqn in opened(program)[0].eqns:
            yield eqn
            yield from equations(*inner_programs(eqn.params))


def users_equations(*programs: Traced) -> Iterator[JaxprEqn]:
    """As `equations`, but for those inside a solve or a product of ours."""
    for program in programs:
        for eqn in opened(program)[0].eqns:
            if not is_ours(eqn):
                yield eqn
                yield from users_equations(*inner_programs(eqn.params))


def is_ours(eqn: JaxprEqn) -> bool:
    return str(eqn.params.get("name")).startswith("jaxscl_")


def is_written_by_user(program: Traced) -> bool:
    """A guess. It decides how much work is saved, and which line a message names."""
    place = opened(program)[0].debug_info.func_src_info or ""
    return not any(library in place for library in _LIBRARIES)


def users_line(eqn: JaxprEqn) -> str | None:
    if not (traceback := eqn.source_info.traceback):
        return None
    lines = (f"{frame.file_name}:{frame.line_num}" for frame in traceback.frames)
    return next((line for line in lines if not line.startswith(_LIBRARIES)), None)


def name_of(eqn: JaxprEqn) -> str:
    """From JAX 0.11 on, some operations are objects, which one primitive calls."""
    return type(eqn.params["_prim"]).__name__ if "_prim" in eqn.params else eqn.primitive.name


def is_code(value: Any) -> bool:
    """Whether a parameter holds Python that JAX will trace only when it needs to."""
    if not hasattr(value, "expand"):
        return hasattr(value, "call_wrapped")
    holds_code = any(callable(a) or is_program(a) for a in value.params.values())
    return holds_code or not type(value).__module__.startswith("jax.")


def unruled(eqn: JaxprEqn) -> tuple[Traced, int]:
    """The body of a function with a rule, and how many first operands that rule passes over."""
    if (root := eqn.params.get("_prim")) is None:
        return next(inner_programs(eqn.params)), unwrapped_rule(eqn)[1]
    return jax.make_jaxpr(root.expand)(*root.in_avals), 0


def unwrapped_rule(eqn: JaxprEqn) -> tuple[object, int]:
    """The function that was given as the rule, and how many first operands it passes over.

    The body closed over those. Each time JAX runs the equation, their count moves into a wrapper.
    """
    rule, count = eqn.params[RULE_OF[eqn.primitive.name]], eqn.params["num_consts"]
    while True:
        rule = rule.f if is_code(rule) else rule
        if not getattr(rule, "__globals__", {}).get("__name__", "").startswith("jax."):
            return rule, count
        cells = dict(zip(rule.__code__.co_freevars, rule.__closure__ or (), strict=True))
        if not (inner := [cells[name] for name in _WRAPPED if name in cells]):
            return rule, count
        count += cells["num_consts"].cell_contents if "num_consts" in cells else 0
        rule = inner[0].cell_contents


@functools.lru_cache(maxsize=1)
def _library_rules(num_modules: int) -> frozenset[int]:
    modules = [module for name, module in sys.modules.copy().items() if _MATHEMATICS.match(name)]
    members = [member for module in modules for member in list(vars(module).values())]
    return frozenset(id(member.jvp) for member in members if type(member) is jax.custom_jvp)


def has_users_rule(eqn: JaxprEqn) -> bool:
    """Whether its rule is any but the very one of a function such as `relu`, which has no state."""
    if eqn.primitive.name not in RULE_OF:
        return name_of(eqn) in ("CustomRoot", "_RootLinearMap")
    return id(unwrapped_rule(eqn)[0]) not in _library_rules(len(sys.modules))


def lacks_precision(params: Params) -> bool:
    """Whether they are of a product that was traced before the highest precision was asked for."""
    return params.get("precision", "none is taken") is None


def transposes_unseen(eqn: JaxprEqn) -> bool:
    """Whether it is a broadcast that reorders axes, which JAX's reverse mode overlooks."""
    axes = eqn.params.get("broadcast_dimensions", ())
    return len(axes) > 1 and list(axes) != sorted(axes)


def bind(eqn: JaxprEqn, operands: Arrays) -> Arrays:
    params = eqn.primitive.get_bind_params(eqn.params)
    with eqn.ctx.manager:
        if transposes_unseen(eqn):
            order = np.argsort(axes := params["broadcast_dimensions"]).tolist()
            operands = [jax.lax.transpose(operands[0], order)]
            params = params | {"broadcast_dimensions": tuple(sorted(axes))}
        results = eqn.primitive.bind(*operands, **params)
    return results if eqn.primitive.multiple_results else [results]


def is_slow_on_a_cpu(eqn: JaxprEqn) -> bool:
    """Whether it is, or in its control flow holds, a product that should go `by_platform`."""
    if eqn.primitive.name == "dot_general":
        return PRECISION_SLOWS_A_CPU and eqn.params["precision"] == HIGHEST
    bodies = (
        inner_programs(eqn.params)
        if eqn.primitive.name in CONTROL_FLOW and not is_ours(eqn)
        else ()
    )
    return any(is_slow_on_a_cpu(inner) for body in bodies for inner in opened(body)[0].eqns)


def bind_by_platform(eqn: JaxprEqn, operands: Arrays) -> Arrays:
    if not is_slow_on_a_cpu(eqn):
        return bind(eqn, operands)
    if eqn.primitive.name != "dot_general":
        return trace_anew(bind_by_platform, eqn, operands)
    options = {name: value for name, value in eqn.params.items() if name != "precision"}
    with eqn.ctx.manager, full_precision():
        return [by_platform(jax.lax.dot_general, *operands, **options)]


def evaluate(apply: Apply, program: Traced, args: Arrays) -> Arrays:
    jaxpr, arrays = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*arrays, *args], strict=True))

    def read(var: Atom) -> jax.Array:
        return var.val if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        with source_info_util.user_context(eqn.source_info.traceback):  # for `explain`
            results = apply(eqn, [read(var) for var in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _inline(run: Evaluate, args: Arrays, params: Params) -> Arrays:
    return run(next(inner_programs(params)), args)


def _checkpoint(run: Evaluate, args: Arrays, params: Params) -> Arrays:
    return jax.checkpoint(lambda args: run(params["jaxpr"], args), policy=params["policy"])(args)


def _cond(run: Evaluate, args: Arrays, params: Params) -> Arrays:
    functions = [functools.partial(run, branch) for branch in params["branches"]]
    if (platforms := params.get("branches_platforms")) is None:
        return jax.lax.switch(args[0], functions, args[1:])
    pairs = zip(platforms, functions, strict=True)
    named = {name: function for names, function in pairs for name in names or ["default"]}
    return jax.lax.platform_dependent(args[1:], **named)


def _while(run: Evaluate, args: Arrays, params: Params) -> Arrays:
    start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: run(params["cond_jaxpr"], [*args[:start], *carry])[0],
        lambda carry: run(params["body_jaxpr"], [*args[start:end], *carry]),
        list(args[end:]),
    )


def _scan(run: Evaluate, args: Arrays, params: Params) -> Arrays:
    if "ft_in" in params:  # JAX 0.11 and later
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]

    def step(carry: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], Arrays]:
        results = run(params["jaxpr"], [*args[:num_consts], *carry, *row])
        return list(results[:num_carry]), results[num_carry:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    end = num_consts + num_carry
    carry, rows = jax.lax.scan(step, list(args[num_consts:end]), list(args[end:]), **options)
    return [*carry, *rows]


OPTIMISED_RULE = "remat_opt"  # `optimize_remat` wraps a forward rule in it, and it has no Hessian
CONTROL_FLOW = {"jit": _inline, "remat2": _checkpoint, "cond": _cond, "while": _while}
CONTROL_FLOW |= {"scan": _scan, OPTIMISED_RULE: _inline}


def trace_anew(apply: Apply, eqn: JaxprEqn, operands: Arrays) -> Arrays:
    """Runs control flow, with `apply` for the equations inside. Any other is a `KeyError`."""
    with eqn.ctx.manager:
        return CONTROL_FLOW[eqn.primitive.name](
            functools.partial(evaluate, apply), operands, eqn.params
        )
