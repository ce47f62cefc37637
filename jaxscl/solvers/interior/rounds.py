"""Interior steps until the active set shows, and then an exact solve on that.

If its conditions do not hold, the set is corrected and tried again, and then more steps are taken.
A warm start goes straight to the set of the last subproblem.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxscl.backend.batching import select
from jaxscl.backend.sums import totals
from jaxscl.solvers.interior import face, mehrotra, rays
from jaxscl.solvers.interior.mehrotra import Interior, Model
from jaxscl.solvers.interior.polyhedral import Multipliers
from jaxscl.solvers.interior.system import System, balanced, row_norms

_MAX_RUNS, _LONGEST_RUN = 10, 15  # of interior steps, and steps in one
_RETRIES = 2  # with a corrected active set
_FIRST_CUT, _FIRST_CUT_SINGLE, _LATER_CUT = 0.4, 0.7, 0.25  # powers of eps, by which the gap falls
_SHRINKAGE = 1e-3  # the least share of its length or force that a run leaves


class Outcome(NamedTuple):
    d: jax.Array
    multipliers: Multipliers
    num_factors: jax.Array


class _State(NamedTuple):
    point: Interior
    guess: Multipliers  # with the sides to try next
    num_runs: jax.Array
    num_retries: jax.Array  # that are left
    best: Outcome
    least_error: jax.Array
    is_live: jax.Array


@functools.partial(jax.jit, static_argnums=0)  # so that the branches for two devices share a trace
def solve(may_fall: bool, model: Model, last: Multipliers, is_wanted: jax.Array) -> Outcome:
    """Minimises the model. If it `may_fall` for ever, that is tested for."""
    rows, kinks, info = model.rows, model.kinks, jnp.finfo(model.x.dtype)
    balance = balanced(rows, kinks, jnp.maximum(model.hessian.diagonal(), 0), model.grad)
    point, length, force = mehrotra.start(model, balance)
    root, norms = jnp.sqrt(balance), jnp.sqrt(row_norms(rows, balance))
    first_cut = info.eps ** (_FIRST_CUT if info.bits >= 64 else _FIRST_CUT_SINGLE)

    def advance(old: _State) -> _State:
        guess, is_due = old.guess, old.is_live & (old.num_retries == 0)
        system = System.of(model.hessian, rows, kinks, guess.force / guess.length * balance)
        goal = old.point.gap * jnp.where(old.num_runs == 0, first_cut, info.eps**_LATER_CUT)
        point, num_steps = _run(model, system, old.point, goal, is_due)
        guess = select(is_due, guess._replace(values=point.u, sides=point.sides), guess)
        num_runs = old.num_runs + is_due.astype(jnp.int32)
        is_last = num_runs >= _MAX_RUNS
        d, u, tried, noise = face.solve_on_face(model, system, point, guess, stays=is_last)

        is_empty = rays.proves_empty(rows, kinks, point.u, norms, model.x + point.d, noise)
        # The factor's ridge may end a ray in a point that is exact, far beyond the iterates.
        farthest = jnp.where(tried.is_exact, d, point.d)
        has_ray = may_fall and rays.proves_unbounded(model, farthest, root)
        is_empty, has_ray = is_empty & ~tried.is_exact, jnp.asarray(has_ray)
        is_better = tried.error < old.least_error
        sides = jnp.where(tried.is_exact, tried.corrected, guess.sides)
        new = d, guess._replace(values=u, sides=sides)
        d, found = select(tried.is_exact | is_better, new, old.best[:2])
        found = found._replace(is_known=tried.is_exact, is_empty=is_empty, has_ray=has_ray)

        length, force = select(is_due, _sizes(model, point, root, norms, guess), guess[3:5])
        # Rows that are still not met get a stiffer spring, as in an augmented Lagrangian.
        stiffer = jnp.maximum(force, guess.force * info.eps**-_LATER_CUT)
        force = jnp.where(tried.is_off & ~tried.is_changed, stiffer, force)
        retries = jnp.where(is_due, jnp.where(point.gap <= goal, _RETRIES, 0), old.num_retries - 1)
        return _State(
            point=point,
            guess=guess._replace(sides=tried.corrected, length=length, force=force),
            num_runs=num_runs,
            num_retries=jnp.where(tried.is_changed & is_better, retries, 0),
            best=Outcome(d, found, old.best.num_factors + num_steps + 1),
            least_error=jnp.fmin(tried.error, old.least_error),
            is_live=~(tried.is_exact | is_empty | has_ray | is_last),
        )

    none, retries = jnp.int32(0), jnp.where(last.is_known, jnp.int32(_RETRIES + 1), 0)
    guess = last._replace(balance=balance, length=length, force=force)
    nothing = Outcome(point.d, last, none), jnp.full_like(length, jnp.inf)
    first = _State(point, guess, none, retries, *nothing, is_wanted)
    return jax.lax.while_loop(lambda state: state.is_live, advance, first).best


def _run(
    model: Model, system: System, point: Interior, goal: jax.Array, is_due: jax.Array
) -> tuple[Interior, jax.Array]:
    def goes_on(state: tuple[Interior, jax.Array]) -> jax.Array:
        point, count = state
        return is_due & ((point.gap > goal) | (count == 0)) & (count < _LONGEST_RUN)

    def advance(state: tuple[Interior, jax.Array]) -> tuple[Interior, jax.Array]:
        return mehrotra.step(model, system, state[0]), state[1] + 1

    return jax.lax.while_loop(goes_on, advance, (point, jnp.int32(0)))


def _sizes(
    model: Model, point: Interior, root: jax.Array, norms: jax.Array, old: Multipliers
) -> tuple[jax.Array, jax.Array]:
    """The length and force that the iterates show. One runs off if there is no solution."""
    by_column = jnp.abs(point.d) * root, jnp.abs(model.x) * root, jnp.abs(model.grad) / root
    by_kink = jnp.abs(point.u) * norms, (point.excess[0] + point.excess[1]) / norms
    way, origin, pull, force, room = (
        total / len(terms[0]) for terms in (by_column, by_kink) for total in totals(*terms)
    )
    # From a start at the solution there is no way to go, but the other kinks still give a length.
    length, force = way + jnp.minimum(origin, room), pull + force
    return jnp.fmax(length, _SHRINKAGE * old.length), jnp.fmax(force, _SHRINKAGE * old.force)
