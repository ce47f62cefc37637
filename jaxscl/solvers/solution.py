"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxscl._checks import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    NOT_CONVEX = 5
    INVALID = 6


_EXPLANATIONS = {
    Status.MAX_STEPS: "the steps ran out. Raise `max_steps`, or use `minimize` or `prox_newton`.",
    Status.STALLED: "rounding errors stopped progress before `tol` was met. Raise `tol`, centre "
    "and scale the data, or use float64.",
    Status.NONFINITE: "the loss, its derivatives or the prox gave NaN or inf. Check the data and "
    "the penalty's numbers, and start where the loss is finite.",
    Status.UNBOUNDED: "the objective falls for ever along a ray, so it has no minimiser. Add or "
    "strengthen a penalty, or bound the variable.",
    Status.NOT_CONVEX: "the loss curves downwards, or its gradient disagrees with its values. "
    "Check its signs, and any custom derivative.",
    Status.INVALID: "a traced input is out of range, such as a negative strength, weight or M_f, "
    "or an empty constraint set. Repeat the call outside `jit` and `vmap` to see which.",
}


class ConvergenceWarning(UserWarning):
    """A solve outside any JAX transformation failed, or saw its loss exceed the declared M_f."""


class Stats(NamedTuple):
    """The work that a solve did, inner iterations included."""

    num_prox: jax.Array
    num_grad: jax.Array
    num_hvp: jax.Array
    M_f_exceeded: jax.Array


class History(NamedTuple):
    """Row k holds the value and residual before step k, and that step's figures. Then NaN."""

    value: jax.Array
    residual: jax.Array
    step_size: jax.Array
    guaranteed_decrease: jax.Array
    num_prox: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve: an immutable pytree, which gains a leading axis under `vmap`.

    Attributes:
        x: The solution. It is a prox output, so it is feasible and its zeros are exact.
        value: F(x), or None where the penalty has no value.
        residual: The optimality measure that `tol` bounds.
        num_steps: The steps taken. A trial that was turned down counts as one.
        status: An integer array that compares with `Status`.
        stats: `num_prox`, `num_grad`, `num_hvp` and `M_f_exceeded`.
        history: None, or `value`, `residual`, `step_size`, `guaranteed_decrease` and `num_prox`
            for each step, padded with NaN to the length `max_steps`.
    """

    x: Any
    value: jax.Array | None
    residual: jax.Array
    num_steps: jax.Array
    status: jax.Array
    stats: Stats
    history: History | None

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def raise_if_failed(self) -> "Solution":
        """Raises `RuntimeError`, with the cause and a remedy, unless every member converged."""
        if is_traced(self.status):
            raise TypeError(
                "`raise_if_failed` cannot see a traced status. Return the solution from the "
                "transformed function, and call it there."
            )
        if message := describe_failure(self.status):
            raise RuntimeError(message)
        return self

    def __repr__(self) -> str:
        fields = {n: getattr(self, n) for n in ("status", "value", "residual", "num_steps", "x")}
        texts = {name: _summary(value) for name, value in fields.items()}
        if isinstance(self.status, jax.Array | np.ndarray) and not is_traced(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            texts["status"] = " + ".join(
                f"{count} {Status(code).name}" if np.ndim(self.status) else Status(code).name
                for code, count in zip(codes.tolist(), counts, strict=True)
            )
        return f"Solution({', '.join(f'{name}={text}' for name, text in texts.items())})"


def _summary(tree: Any) -> str:
    class Text(str):
        __repr__ = str.__str__

    def describe(leaf: Any) -> Text:
        if not isinstance(leaf, jax.Array | np.ndarray) or is_traced(leaf):
            return Text(leaf)
        if leaf.size > 6 or leaf.ndim > 1:
            return Text(f"{leaf.dtype}{list(leaf.shape)}")
        return Text(np.array2string(np.asarray(leaf), formatter={"float": "{:.6g}".format}))

    return str(jax.tree.map(describe, tree))


def describe_failure(status: Any) -> str:
    """The causes and remedies for the members that failed. Empty if none did."""
    codes = np.asarray(status)
    if not codes.any():
        return ""
    messages = []
    for code in np.unique(codes[codes != Status.CONVERGED]).tolist():
        who = f"{np.sum(codes == code)} of {codes.size} solves" if codes.ndim else "The solve"
        messages.append(f"{who} ended with {Status(code).name}: {_EXPLANATIONS[Status(code)]}")
    return "\n".join(messages)
