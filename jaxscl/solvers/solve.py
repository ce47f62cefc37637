"""From a user's call to a compiled solve: checks, compilation and warnings."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxscl._types import LossLike, PyTree, Scalar
from jaxscl.backend.devices import is_traced, read_back
from jaxscl.backend.meshes import is_in_shard_map, varying
from jaxscl.backend.programs import run_compiled
from jaxscl.data.checks import require_finite, require_nonnegative, require_shape
from jaxscl.linalg.complex import as_complex, as_pairs, is_complex
from jaxscl.linalg.trees import flat_dtype, size_of
from jaxscl.losses.base import Fitted, Loss, as_loss, has_aux
from jaxscl.losses.structured import with_structure
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.inexact import NO_POINT
from jaxscl.prox.layout import lay_out
from jaxscl.solvers import posing, responses
from jaxscl.solvers.failures import warn_of_failure
from jaxscl.solvers.interior.choice import MOST_ENTRIES, MOST_FACTOR
from jaxscl.solvers.interior.method import InteriorNewton
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.plan import Plan
from jaxscl.solvers.residual import Tolerance, default_tol
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.statuses import Cause, Status

_LONGEST_HISTORY = 1_000_000  # steps
_KINKS = (
    '`quantile` and `hinge` have a kink. They need `minimize` or `prox_newton` with `step="auto"`, '
    "a `prox` made of `l1`, `ridge`, linear constraints and total variation, and an `X` of at most "
    f"{MOST_ENTRIES:,} entries, zeros included, and {MOST_FACTOR:,} on its shorter side. Or use a "
    "smooth loss: `pseudo_huber` or `logistic`."
)

ChooseMethod = Callable[[Loss, FlatPenalty], Method]


class Keywords(NamedTuple):
    """The keywords that every solver takes, as the caller gave them."""

    tol: Scalar | None
    max_steps: int | None
    step: str
    history: bool
    progress: bool
    derivative: str

    def check(self) -> None:
        if self.derivative not in ("at_solution", "at_iterate"):
            raise ValueError(
                '`derivative` must be "at_solution" or "at_iterate", but it is '
                f"{self.derivative!r}."
            )
        if self.step not in ("auto", "paper"):
            raise ValueError(f'`step` must be "auto" or "paper", but it is {self.step!r}.')
        if self.tol is not None:
            require_shape("tol", self.tol, (), "one number. Use `vmap` for several")
            require_nonnegative("tol", self.tol)

    def tolerance(self, dtype: DTypeLike) -> Tolerance:
        if self.tol is None:
            return Tolerance(default_tol(dtype), True)
        return Tolerance(self.tol if is_traced(self.tol) else float(self.tol), False)

    def plan(self, method: Method, has_start: bool) -> Plan:
        given, follows_paper = self.max_steps, self.step == "paper"
        max_steps = method.default_max_steps if given is None else as_count("max_steps", given)
        if self.history and max_steps > _LONGEST_HISTORY:
            raise ValueError(
                f"`history=True` keeps a row for each of `max_steps` and is limited to "
                f"{_LONGEST_HISTORY:,}, but that is {max_steps:,}. Lower `max_steps`."
            )
        return Plan(
            method=method,
            max_steps=min(max_steps, 2**29),
            follows_paper=follows_paper,
            guesses_start=not (has_start or follows_paper),
            keeps_history=bool(self.history),
            shows_progress=bool(self.progress),
            differentiates_iterate=self.derivative == "at_iterate",
        )


def solve(
    choose: Method | ChooseMethod, loss: LossLike, prox: PyTree, x0: PyTree, keywords: Keywords
) -> Solution:
    keywords.check()
    loss = as_loss(loss)
    start = checked_start(loss, x0)
    if is_in_shard_map():  # x varies over devices wherever F does
        value = jax.eval_shape(loss._fit(start).__call__, start)
        start = varying(start, (value, lay_out(prox, start, loss._is_by_class()), keywords.tol))
    fitted, penalty = loss._fit(start), lay_out(prox, start, loss._is_by_class())
    if keywords.step == "paper" and not (loss.convex and penalty.is_convex):
        raise ValueError('`step="paper"` needs a convex loss and penalty. Use `step="auto"`.')

    def run(loss: Loss) -> Solution:
        is_split = keywords.step != "paper" and responses.are_separate(loss, penalty)
        posed = responses.like_one(loss, penalty) if is_split else (loss, penalty)
        method = choose if isinstance(choose, Method) else choose(*posed)
        if loss._has_kinks() and not isinstance(method, InteriorNewton):
            raise ValueError(_KINKS)
        plan = keywords.plan(method, has_start=x0 is not None).fitted(*posed)
        tol = keywords.tolerance(flat_dtype(start))
        with padding_allowed(plan.keeps_history):
            minimize = responses.minimize if is_split else posing.minimize
            return run_compiled(minimize, loss, penalty, start, tol, plan=plan)

    if keywords.step == "paper":
        solution = run(fitted)
    else:
        needs_columns = not isinstance(choose, Method) or choose.reads_columns
        read = with_structure(
            fitted, start, penalty, keeps_order=not penalty.is_exact, needs_columns=needs_columns
        )
        solution = run(read)
        if isinstance(fitted, Fitted) and _was_misread(solution):
            solution = run(fitted)
    report(solution, loss, stacklevel=4)
    return in_users_terms(solution, loss, x0)


def in_users_terms(solution: Solution, loss: Loss, x0: PyTree) -> Solution:
    """Complex again, if the caller's start was, and with the loss's extra result."""
    if is_complex(x0):
        solution = dataclasses.replace(solution, x=as_complex(solution.x))
    if has_aux(loss):
        aux = jax.vmap(loss._aux) if solution.status.ndim else loss._aux
        solution = dataclasses.replace(solution, aux=aux(solution.x))
    return solution


def _was_misread(solution: Solution) -> bool:
    return not is_traced(solution._cause) and read_back(solution._cause) == Cause.MISREAD


def padding_allowed(keeps_history: object) -> contextlib.AbstractContextManager[object]:
    """A history is padded with NaN, which `jax.debug_nans` would take for a fault."""
    return jax.debug_nans(False) if keeps_history else contextlib.nullcontext()


def as_count(name: str, value: Any, least: int = 0) -> int:
    try:
        count = operator.index(int(value) if isinstance(value, float) and value % 1 == 0 else value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be a Python integer, but it is {value!r}. Under `jit`, make it static."
        ) from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {count}. Raise it.")
    return count


def checked_start(loss: Loss, x0: PyTree, name: str = "x0") -> PyTree:
    """The start, with a `Pair` for each complex leaf."""
    if x0 is None:
        x0 = loss._zeros()
        if x0 is None:
            raise TypeError(
                f"`{name}` is missing, and only a built-in loss knows the variable's shape. "
                f"Pass a start, such as `{name}=jnp.zeros(p)`."
            )
        return x0
    for leaf in jax.tree.leaves(x0):
        dtype = getattr(leaf, "dtype", type(leaf))
        if dtype not in (float, np.float32, np.float64):
            if is_complex(leaf):
                return checked_start(loss, as_pairs(x0), name)
            raise TypeError(
                f"`{name}` must hold float32 or float64 arrays, or complex ones, but it holds "
                f"{getattr(dtype, '__name__', dtype)}. Use `jnp.asarray({name}, float)`."
            )
    if size_of(x0) == 0:
        raise ValueError(f"`{name}` is empty. Pass a start with at least one coordinate.")
    require_finite(name, x0)
    return x0


def report(solution: Solution, loss: Loss, stacklevel: int) -> None:
    """Warns of failures, unless they are hidden by a transformation."""
    if is_traced(solution):
        return
    status, exceeds_M_f = map(read_back, (solution.status, solution.stats.M_f_exceeded))
    if np.count_nonzero(status):  # CONVERGED is zero
        cause = read_back(solution._cause)
        if np.any(status == Status.NONFINITE):
            loss._require_finite_data()  # too slow to do before every solve
        if np.any(cause == Cause.NO_POINT):
            raise ValueError(NO_POINT)
        if np.any(cause == Cause.UNDERFLOW):
            raise ValueError(solution._describe_failure())
        warn_of_failure(solution._describe_failure(), stacklevel)
    if np.count_nonzero(exceeds_M_f):
        warn_of_failure(
            "The loss's curvature changed faster than the declared `M_f` allows. The solver made "
            "up for it, but its guarantees need a larger `M_f`, or none.",
            stacklevel,
        )
