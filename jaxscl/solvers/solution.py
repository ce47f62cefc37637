"""What a solve returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, PyTree
from jaxscl.backend.devices import is_traced
from jaxscl.linalg.complex import as_pairs
from jaxscl.solvers.statuses import Status, describe_failure, first_few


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

    An index, a slice or a mask of such a sweep gives those members as a `Solution`.

    Attributes:
        x: The solution. It is a prox output, so it is feasible and its zeros are exact.
        value: F(x), or None where the penalty has no value.
        residual: The optimality measure that `tol` bounds.
        num_steps: The steps taken. In `prox_gradient`, a trial that was turned down counts as one.
        status: An integer array that compares with `Status`.
        stats: `num_prox`, `num_grad`, `num_hvp` and `M_f_exceeded`.
        history: None, or `value`, `residual`, `step_size`, `guaranteed_decrease` and `num_prox`
            for each step, padded with NaN to the length `max_steps`.
        aux: The extra result at `x` of a loss with `has_aux=True`, and otherwise None.
    """

    x: Any
    value: jax.Array | None
    residual: jax.Array
    num_steps: jax.Array
    status: jax.Array
    stats: Stats
    history: History | None
    _cause: Any = None  # a `Cause`, from which a failure's message takes its remedy
    _runs_off: Any = None  # for each coordinate, whether it is on a ray that separates some rows
    aux: PyTree = None

    def __getitem__(self, index: Data) -> "Solution":
        shape = (len(self), *np.shape(self.status)[1:])
        # NumPy refuses an index that is out of range, or that goes on into the axes of x.
        places = (jnp if is_traced(index) else np).arange(math.prod(shape)).reshape(shape)[index]

        def members(leaf: Array) -> Array:
            leaf = jnp.asarray(leaf) if is_traced(places) else leaf
            return leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])[places]

        return jax.tree.map(members, self)

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError(
                "This `Solution` is of one solve, so it has no members. Read its fields, such as "
                "`.x`."
            )
        return len(self.status)

    def __bool__(self) -> bool:
        return True  # or else Python would ask for the length

    @property
    def converged(self) -> jax.Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def raise_if_failed(self) -> "Solution":
        """Raises `RuntimeError`, with the members that failed, their causes and the remedies."""
        if is_traced(self.status):
            raise TypeError(
                "`raise_if_failed` cannot see a traced status. Return the solution from the "
                "transformed function, and call it there."
            )
        if message := self._describe_failure():
            raise RuntimeError(message)
        return self

    def _describe_failure(self) -> str:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.x)]
        message = describe_failure(self.status, self._cause, shapes)
        if self._runs_off is None or not (flags := np.asarray(self._runs_off)).any():
            return message
        flags = flags.reshape(-1, flags.shape[-1]).any(axis=0)
        names = name_coordinates(self.x, flags, np.ndim(self.status))
        return f"{message} These run off: {names}."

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


def name_coordinates(x: PyTree, is_named: np.ndarray, num_batch_axes: int = 0) -> str:
    """Such as `x.coef[3]`, for a mask over the flat variable."""
    names: list[str] = []
    for path, leaf in jax.tree.leaves_with_path(as_pairs(x)):
        shape = np.shape(leaf)[num_batch_axes:]
        own, is_named = np.split(is_named, [math.prod(shape)])
        places = np.argwhere(own.reshape(shape)).tolist()
        names += [f"x{jax.tree_util.keystr(path)}{place or ''}" for place in places]
    return first_few(names)


def _summary(tree: PyTree) -> str:
    class Text(str):
        __repr__ = str.__str__

    def describe(leaf: object) -> Text:
        if not isinstance(leaf, jax.Array | np.ndarray) or is_traced(leaf):
            return Text(leaf)
        if leaf.size > 6 or leaf.ndim > 1:
            return Text(f"{leaf.dtype}{list(leaf.shape)}")
        return Text(np.array2string(np.asarray(leaf), formatter={"float": "{:.6g}".format}))

    return str(jax.tree.map(describe, tree))
