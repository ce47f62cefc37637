"""Applies JAX's control-flow primitives anew, with `evaluate` running their inner programs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

Arrays = Sequence[Any]


def _inline(evaluate: Callable[..., Arrays], args: Arrays, *, jaxpr: Any, **_: Any) -> Arrays:
    return evaluate(jaxpr, *args)


def _checkpoint(evaluate: Callable[..., Arrays], args: Arrays, *, jaxpr: Any, **params: Any) -> Any:
    return jax.checkpoint(lambda *args: evaluate(jaxpr, *args), policy=params["policy"])(*args)


def _cond(evaluate: Callable[..., Arrays], args: Arrays, *, branches: Any, **params: Any) -> Any:
    functions = [functools.partial(evaluate, branch) for branch in branches]
    if (platforms := params.get("branches_platforms")) is None:
        return jax.lax.switch(args[0], functions, *args[1:])
    pairs = zip(platforms, functions, strict=True)
    named = {name: function for names, function in pairs for name in names or ["default"]}
    return jax.lax.platform_dependent(*args[1:], **named)


def _while(evaluate: Callable[..., Arrays], args: Arrays, **params: Any) -> Arrays:
    start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: evaluate(params["cond_jaxpr"], *args[:start], *carry)[0],
        lambda carry: evaluate(params["body_jaxpr"], *args[start:end], *carry),
        list(args[end:]),
    )


def _scan(evaluate: Callable[..., Arrays], args: Arrays, *, jaxpr: Any, **params: Any) -> Arrays:
    if "ft_in" in params:  # JAX 0.11 and later
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    else:
        num_consts, num_carry = params["num_consts"], params["num_carry"]

    def step(carry: Arrays, row: Arrays) -> tuple[Any, Any]:
        results = evaluate(jaxpr, *args[:num_consts], *carry, *row)
        return results[:num_carry], results[num_carry:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    end = num_consts + num_carry
    carry, rows = jax.lax.scan(step, list(args[num_consts:end]), list(args[end:]), **options)
    return [*carry, *rows]


CONTROL_FLOW: dict[str, Callable[..., Arrays]] = {
    "jit": _inline,
    "remat2": _checkpoint,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
