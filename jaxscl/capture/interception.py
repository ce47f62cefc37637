"""A trace of our own. It is imported only where a failure is caught, as JAX's traces may change."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core, source_info_util

from jaxscl._types import PyTree
from jaxscl.backend.jaxprs import Arrays, Params
from jaxscl.capture.internals import Apply, evaluate, inner_programs, lacks_precision


def intercept(apply: Apply, fun: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Calls `fun` in a trace. `apply` gets each call at once, while what its rule reads lives."""
    with core.take_current_trace() as parent, core.set_current_trace(Interceptor(apply, parent)):
        return fun(*args)


class Interceptor(jax.core.Trace):
    def __init__(self, apply: Apply, parent: jax.core.Trace) -> None:
        super().__init__()
        self.apply, self.parent, self.requires_low = apply, parent, parent.requires_low

    def stage_value(self, value: object) -> PyTree:
        return self.parent.stage_value(value)

    def process_primitive(self, primitive: core.Primitive, args: Arrays, params: Params) -> PyTree:
        with core.set_current_trace(self.parent):
            is_plain = params.keys().isdisjoint(("subfuns", "_prim")) and not lacks_precision(
                params
            )
            if is_plain and not any(inner_programs(params)):
                return primitive.bind(*args, **params)
            # A new trace would forget the user's line, which messages name.
            with source_info_util.user_context(source_info_util.current().traceback):
                staged = jax.make_jaxpr(lambda *args: primitive.bind(*args, **params))(*args)
            results = evaluate(self.apply, staged, args)
        return results if primitive.multiple_results else results[0]

    def process_custom_jvp_call(
        self, primitive: core.Primitive, *operands: Any, **params: Params
    ) -> PyTree:
        *subfuns, args = operands
        results = self.process_primitive(primitive, args, {"subfuns": tuple(subfuns), **params})
        for store in subfuns[1].stores:  # the caller expects the function or its rule to have run
            if store is not None:
                store.reset()
        return results

    process_custom_vjp_call = process_custom_jvp_call
