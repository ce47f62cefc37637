"""Tells the derivative rules that users wrote from those of JAX and of this library."""

import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core

_JAXSCL, _JAX = os.path.dirname(os.path.dirname(__file__)), jax.__path__[0]
_LIBRARIES = (_JAX + os.sep, _JAXSCL + os.sep)
# The rules in these places only pass on to functions that they were given.
_WRAPPERS = (
    os.path.join(_JAX, "_src", "custom_"),
    os.path.join(_JAX, "_src", "lax", "control_flow"),
    os.path.join(_JAX, "experimental"),
    os.path.join(_JAXSCL, "capture", "freezing.py"),
)
_WRAPPED = ("fn", "jvp", "fwd", "jvp_jaxpr_fun", "fwd_jaxpr_thunk")
RULE_OF = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}


def is_rule(parameter: Any) -> bool:
    """Whether a parameter of an equation is Python code that JAX will trace when it needs to."""
    return hasattr(parameter, "call_wrapped")


def library_places(rule: Any) -> tuple[str, ...] | None:
    """Where a library defines `rule`, or None if it is a user's.

    A library's rules hold no state, so their places identify them.
    """
    if (parts := _given_to_defjvps(rule)) is None:
        places = [getattr(rule.debug_info, "func_src_info", None) or ""]
    else:
        codes = [getattr(part, "__code__", None) for part in parts if part is not None]
        places = [f" at {code.co_filename}:{code.co_firstlineno}" if code else "" for code in codes]
    files = [place.partition(" at ")[2] for place in places]
    is_known = all(f.startswith(_LIBRARIES) and not f.startswith(_WRAPPERS) for f in files)
    return tuple(places) if places and is_known else None


def _given_to_defjvps(rule: Any) -> Any:
    """`defjvps` wraps its rules in a function of JAX's, whoever wrote them. This finds them."""
    return next(
        (cells["jvps"].cell_contents for cells in _wrappings(rule) if "jvps" in cells), None
    )


def count_closed_over(eqn: Any) -> int:
    """How many of a call's first operands its function closed over, which its rule passes over.

    Each time JAX evaluates the equation, it moves the count so far into a wrapper of the rule.
    """
    rule = eqn.params.get("jvp_jaxpr_fun") or eqn.params["fwd_jaxpr_thunk"]
    counts = (cells["num_consts"] for cells in _wrappings(rule) if "num_consts" in cells)
    return eqn.params["num_consts"] + sum(cell.cell_contents for cell in counts)


def _wrappings(rule: Any) -> Iterator[dict[str, Any]]:
    """The closure cells of each function that JAX has wrapped around a rule, outermost first."""
    while True:
        function = getattr(rule, "f", rule)
        code = getattr(function, "__code__", None)
        if code is None or not code.co_filename.startswith(_JAX + os.sep):
            return
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        yield cells
        rule = next((cells[name].cell_contents for name in _WRAPPED if name in cells), None)


def has_users_rule(eqn: Any) -> bool:
    """Whether this equation itself, and not one inside it, carries a rule of a user's."""
    if eqn.primitive.name in RULE_OF:
        return library_places(eqn.params[RULE_OF[eqn.primitive.name]]) is None
    return any(is_rule(value) and library_places(value) is None for value in eqn.params.values())


def _file_of(jaxpr: Any) -> str:
    return (getattr(jaxpr.debug_info, "func_src_info", None) or "").partition(" at ")[2]


def is_written_by_jax(jaxpr: Any) -> bool:
    return _file_of(jaxpr).startswith(_JAX + os.sep)


def is_written_by_user(jaxpr: Any) -> bool:
    return not _file_of(jaxpr).startswith(_LIBRARIES)


def bind(eqn: Any, *args: Any) -> list[Any]:
    """The results of an equation for these operands."""
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def inner_programs(params: dict[str, Any]) -> Iterator[Any]:
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, core.ClosedJaxpr | core.Jaxpr):
                yield item


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a program, at any depth."""
    for eqn in getattr(program, "jaxpr", program).eqns:
        yield eqn
        for inner in inner_programs(eqn.params):
            yield from equations(inner)
