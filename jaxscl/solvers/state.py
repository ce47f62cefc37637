"""What the loop carries from turn to turn, and what stays fixed."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.losses.oracle import Point
from jaxscl.solvers.inexact import Duals
from jaxscl.solvers.metrics.base import Metric
from jaxscl.solvers.solution import History, Stats
from jaxscl.solvers.step import Trial
from jaxscl.solvers.stopping import Gauge, Reading

RUNNING = -1  # the status until the solve ends


@dataclasses.dataclass(frozen=True)
class Options:
    """The choices that shape a solve's program."""

    metric: Metric
    max_steps: int
    follows_paper: bool
    guesses_start: bool
    keeps_history: bool
    shows_progress: bool


class Stage(enum.IntEnum):
    """What comes next. The first three are turns of the loop, and the others wait for an audit."""

    ENTER = 0  # move to the feasible start, and propose
    RESUME = 1  # propose: an audit found the point wanting, so a step is due
    TRY = 2  # judge the pending trial
    PHASE_OVER = 3
    LOOKS_CONVERGED = 4
    STUCK = 5
    OUT_OF_STEPS = 6


class Log(NamedTuple):
    history: History
    num_prox: jax.Array  # that it took to propose the pending trial


class State(NamedTuple):
    stage: jax.Array
    point: Point
    reading: Reading
    is_prox_output: jax.Array
    trial: Trial
    memory: Any  # the metric's
    least_error: jax.Array  # in this phase
    num_idle: jax.Array  # steps since F or that error last fell
    num_steps: jax.Array
    status: jax.Array
    cause: jax.Array  # the last `Cause` of trouble that was seen
    stats: Stats
    log: Log | None
    duals: Duals | None  # of an inexact prox

    def is_at(self, stage: Stage) -> jax.Array:
        return self.stage == stage.value

    @property
    def has_a_turn(self) -> jax.Array:
        return self.stage <= Stage.TRY.value


class Audited(NamedTuple):
    """The state as an audit left it."""

    state: State
    gauge: Gauge
    num_repeats: jax.Array  # audits in a row, with no step between
    num_false_alarms: Any  # phases in a row that only looked converged, if that is counted


class Anchor(NamedTuple):
    """What the derivative needs to know at a solution."""

    steps: jax.Array  # one for each coordinate that is well scaled there
    duals: Duals | None


def first_of(*rules: tuple[Any, Any], otherwise: Any) -> jax.Array:
    """The code of the first rule that holds. A rule that is plainly false compiles nothing."""
    code = jnp.asarray(otherwise, jnp.int32)
    for holds, verdict in reversed(rules):
        if holds is not False:
            code = jax.lax.select(holds, jnp.asarray(verdict, jnp.int32), code)
    return code


def count(stats: Stats, prox: Any = 0, grad: Any = 0, hvp: Any = 0) -> Stats:
    return Stats(
        stats.num_prox + prox, stats.num_grad + grad, stats.num_hvp + hvp, stats.M_f_exceeded
    )
