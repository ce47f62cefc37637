"""The one interface between the driver and a way to solve a problem."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax

from jaxscl._types import Flag, PyTree
from jaxscl.losses.base import Loss
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers.certificate.certify import Certificate, certify
from jaxscl.solvers.certificate.measurement import Check
from jaxscl.solvers.derivative import Changes, Solved, Tangents, of_fixed_point
from jaxscl.solvers.problem import EXACT, WarmStart
from jaxscl.solvers.runs import Run, Task


@dataclasses.dataclass(frozen=True)
class Method:
    """A method's options, which are static.

    A method of the core defines `describe`, `advance` and perhaps `init`. A specialist may also
    bring its own form of the problem, its own start, its own certificate and its own derivative.
    """

    default_max_steps: ClassVar[int]
    is_first_order: ClassVar[bool] = True  # whether to advise Newton if its steps run out
    reads_columns: ClassVar[bool] = False  # whether it needs the loss as a function of z = Ax
    # With one, the method itself is only for a CPU, and for one member of a batch at a time.
    sweep: "Sweep | None" = dataclasses.field(default=None, kw_only=True)

    def describe(self) -> str:
        raise NotImplementedError

    def init(self, x: jax.Array) -> PyTree:
        """The memory that it keeps from run to run, before it has learnt anything."""
        return ()

    def advance(self, task: Task, memory: Any) -> tuple[Run, PyTree]:
        """Steps until the goal seems met, the budget is spent, or it is stuck."""
        raise NotImplementedError

    def posed(self, loss: Loss, penalty: FlatPenalty, like: PyTree, centres: bool) -> FlatPenalty:
        """The penalty in the form that it takes. The last arguments are `Loss._oracle`'s."""
        return penalty

    def start(self, penalty: FlatPenalty, x: jax.Array) -> tuple[jax.Array, WarmStart, Flag]:
        """The point to start from, its warm start, and whether no point is feasible."""
        return x, EXACT, False

    def rough_hessian(self, memory: Any) -> jax.Array | None:
        """A matrix that preconditions the searches of the certificate, if it has one at hand."""
        return None

    def certify(self, check: Check, memory: Any) -> Certificate:
        return certify(check)

    def tangents(self, solved: Solved, changes: Changes) -> Tangents:
        return of_fixed_point(solved, changes)


class Sweep(NamedTuple):
    """A method for a whole batch at once. An accelerator always runs it."""

    method: Method
    least_members: float  # over one matrix, for which a CPU does too
