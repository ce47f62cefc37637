"""From a user's call to a compiled solve: checks, compilation and warnings."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._checks import is_traced, require_finite, require_nonnegative, require_shape
from jaxscl._programs import run_compiled
from jaxscl._warnings import warn_of_failure
from jaxscl.capture.tracing import full_precision
from jaxscl.linalg.loops import anywhere
from jaxscl.linalg.meshes import is_in_shard_map, varying, with_automatic_axes
from jaxscl.linalg.trees import cast_floats, flat_dtype, shapes_of, size_of
from jaxscl.losses.base import Loss, as_loss
from jaxscl.losses.nonconvex_oracle import posed
from jaxscl.losses.quadratic_oracle import QuadraticOracle
from jaxscl.losses.structured import Structured, with_structure
from jaxscl.prox.base import NO_POINT
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.folded import fold_of
from jaxscl.prox.layout import has_free_intercept, lay_out
from jaxscl.solvers import inexact, loop
from jaxscl.solvers.arranging import run_arranged
from jaxscl.solvers.choice import dense_size
from jaxscl.solvers.implicit import with_implicit_derivative
from jaxscl.solvers.metrics.base import Metric, Problem
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.state import RUNNING, Anchor, Options, first_of
from jaxscl.solvers.statuses import Cause, Status
from jaxscl.solvers.stopping import Tolerance, default_tol

_LONGEST_HISTORY = 1_000_000  # steps

ChooseMetric = Callable[[Loss, FlatPenalty], Metric]


class Keywords(NamedTuple):
    """The keywords that every solver takes, as the caller gave them."""

    tol: Any
    max_steps: int | None
    step: str
    history: bool
    progress: bool

    def check(self) -> None:
        if self.step not in ("auto", "paper"):
            raise ValueError(f'`step` must be "auto" or "paper", but it is {self.step!r}.')
        if self.tol is not None:
            require_shape("tol", self.tol, (), "one number. Use `vmap` for several")
            require_nonnegative("tol", self.tol)

    def tolerance(self, dtype: Any) -> Tolerance:
        if self.tol is None:
            return Tolerance(default_tol(dtype), True)
        return Tolerance(self.tol if is_traced(self.tol) else float(self.tol), False)

    def options(self, metric: Metric, has_start: bool) -> Options:
        given, follows_paper = self.max_steps, self.step == "paper"
        max_steps = metric.default_max_steps if given is None else as_count("max_steps", given)
        if self.history and max_steps > _LONGEST_HISTORY:
            raise ValueError(
                f"`history=True` keeps a row for each of `max_steps` and is limited to "
                f"{_LONGEST_HISTORY:,}, but that is {max_steps:,}. Lower `max_steps`."
            )
        return Options(
            metric=metric,
            max_steps=min(max_steps, 2**29),
            follows_paper=follows_paper,
            guesses_start=not (has_start or follows_paper),
            keeps_history=bool(self.history),
            shows_progress=bool(self.progress),
        )


def solve(choose: ChooseMetric, loss: Any, prox: Any, x0: Any, keywords: Keywords) -> Solution:
    keywords.check()
    loss = as_loss(loss)
    start = checked_start(loss, x0)
    if is_in_shard_map():  # x varies over devices wherever F does
        value = jax.eval_shape(loss._fit(start).__call__, start)
        start = varying(start, (value, lay_out(prox, start, loss._is_by_class()), keywords.tol))
    fitted, penalty = loss._fit(start), lay_out(prox, start, loss._is_by_class())
    if keywords.step != "paper":
        fitted = with_structure(fitted, start, penalty, keeps_order=not penalty.is_exact)
    elif not (loss.convex and penalty.is_convex):
        raise ValueError('`step="paper"` needs a convex loss and penalty. Use `step="auto"`.')
    options = keywords.options(choose(fitted, penalty), has_start=x0 is not None)
    tol = keywords.tolerance(flat_dtype(start))
    with padding_allowed(options.keeps_history):
        solution = run_compiled(_minimize, fitted, penalty, start, tol, options=options)
    report(solution, loss, stacklevel=4)
    return solution


def padding_allowed(keeps_history: bool) -> contextlib.AbstractContextManager[Any]:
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


def checked_start(loss: Loss, x0: Any, name: str = "x0") -> Any:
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
            raise TypeError(
                f"`{name}` must hold float32 or float64 arrays, but it holds "
                f"{getattr(dtype, '__name__', dtype)}. Use `jnp.asarray({name}, float)`."
            )
    if size_of(x0) == 0:
        raise ValueError(f"`{name}` is empty. Pass a start with at least one coordinate.")
    require_finite(name, x0)
    return x0


def _minimize(loss: Loss, penalty: FlatPenalty, x0: Any, tol: Any, options: Options) -> Solution:
    with full_precision():
        run = functools.partial(_solve, options=options)
        if loss._was_traced:  # a user's function keeps the kind of axes it was written for
            return run(loss, penalty, x0, tol)
        return with_automatic_axes(run, varying(loss, x0), penalty, x0, tol)


def _solve(loss: Loss, penalty: FlatPenalty, x0: Any, tol: Any, options: Options) -> Solution:
    def pose(inputs: tuple[Loss, FlatPenalty]) -> Problem:
        oracle = inputs[0]._oracle(like, centres, options.follows_paper)
        return Problem(posed(oracle, fold_of(inputs[1], dtype)), inputs[1].convex())

    def run(inputs: tuple[Loss, FlatPenalty], start: jax.Array, tol: Any) -> Any:
        loss, penalty = inputs
        is_invalid = loss._is_invalid() | penalty.is_invalid() | (tol.value < 0)
        has_nan = anywhere(~jnp.isfinite(start), jax.tree.map(jnp.isnan, (penalty, tol.value)))
        faults = (has_nan | loss._has_nan(), Status.NONFINITE), (is_invalid, Status.INVALID)
        penalty, fold = penalty.convex(), fold_of(penalty, dtype)
        start, is_empty = inexact.feasible(penalty, start)
        status = first_of(*faults, (is_empty, Status.INVALID), otherwise=RUNNING)

        def iterate(problem: Problem, fold: Any, start: jax.Array) -> tuple[Solution, Anchor]:
            oracle, is_general = (
                posed(problem.loss, fold),
                options.follows_paper or options.metric.reads_rows,
            )
            if loss._is_quadratic() and oracle.is_convex and not is_general:
                oracle = QuadraticOracle(oracle, start, dense_size(loss, penalty))
            return loop.run(problem._replace(loss=oracle), start, tol, status, options)

        if isinstance(loss, Structured) and not options.follows_paper:
            solution, anchor = run_arranged(iterate, loss, penalty, fold, like, start)
        else:
            oracle = loss._oracle(like, centres, options.follows_paper)
            solution, anchor = iterate(Problem(oracle, penalty), fold, start)
        cause = first_of((is_empty, Cause.NO_POINT), otherwise=solution._cause)
        return dataclasses.replace(solution, _cause=cause), anchor

    like, dtype = shapes_of(x0), flat_dtype(x0)
    x0 = varying(jax.lax.stop_gradient(loss)._first_guess(x0), x0) if options.guesses_start else x0
    centres = has_free_intercept(penalty, x0)
    penalty, tol = cast_floats((penalty, tol), dtype)
    oracle = loss._oracle(like, centres, options.follows_paper)
    solution, _ = with_implicit_derivative(run, pose)((loss, penalty), oracle.flatten(x0), tol)
    if loss._was_traced and loss.args[0].program.rounds:
        solution = _blame_rounding(solution)
    return dataclasses.replace(solution, x=oracle.unflatten(solution.x))


def _blame_rounding(solution: Solution) -> Solution:
    """Rounding makes a loss a staircase, which looks like one with kinks or wrong derivatives."""
    status, cause = solution.status, solution._cause
    is_due = (status == Status.STALLED.value) | (cause == Cause.VALUES_DISAGREE.value)
    is_due |= (status == Status.MAX_STEPS.value) & (cause == Cause.KINK.value)
    return dataclasses.replace(
        solution,
        status=first_of((is_due, Status.STALLED), otherwise=status),
        _cause=first_of((is_due, Cause.ROUNDS_ITSELF), otherwise=cause),
    )


def report(solution: Solution, loss: Loss, stacklevel: int) -> None:
    """Warns of failures, unless they are hidden by a transformation."""
    if is_traced(solution):
        return
    if np.count_nonzero(status := np.asarray(solution.status)):  # CONVERGED is zero
        if np.any(status == Status.NONFINITE):
            loss._require_finite_data()  # too slow to do before every solve
        if np.any(np.asarray(solution._cause) == Cause.NO_POINT):
            raise ValueError(NO_POINT)
        warn_of_failure(solution._describe_failure(), stacklevel)
    if np.count_nonzero(np.asarray(solution.stats.M_f_exceeded)):
        warn_of_failure(
            "The loss's curvature changed faster than the declared `M_f` allows. The solver made "
            "up for it, but its guarantees need a larger `M_f`, or none.",
            stacklevel,
        )
