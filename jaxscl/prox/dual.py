"""The prox of core(x) + Σ gᵢ(Dᵢx), by accelerated ascent on its dual.

Multipliers u give x = prox_core(v − T·ΣDᵢᵀuᵢ). A step of length σ then finds for each term

    y = prox(Dx + u/σ, 1/σ)  and  u⁺ = u + σ(Dx − y),

so that u⁺ is a subgradient of g at y. The duality gap is the slack g(Dx) − g(y) − ⟨u⁺, Dx − y⟩.
Where g is a constraint its value does not show that x is outside, but the misfit σ‖Dx − y‖² does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from jaxscl._types import Flag, Scalar
from jaxscl.backend.batching import batch_max
from jaxscl.backend.loops import while_loop
from jaxscl.backend.sums import anywhere, totals
from jaxscl.linalg.diagonal import fixed_signs, scattered
from jaxscl.linalg.fixed_point import solve_linearised
from jaxscl.prox.maps import Differences, Map
from jaxscl.prox.operator import Operator

_BURST, _LONGEST_BURST = 12, 48  # steps before the first test of the gap, and between later ones
_MAX_BURSTS = 1_000  # in one prox
_PATIENCE = 75  # tests, after which a gap is put down to rounding errors of the likely size
_RELATIVE = 0.1  # of the step's own squared length: a smaller gap cannot spoil that step
_ULPS = 4  # by which x may be off
_NEGLIGIBLE = 0.75  # this power of eps, as a relative gap or distance, counts as none
_DOUBT = 0.7  # this power of eps: the squared error in a prox, over its squared move
_FAR = 100  # times the squared way that x has come
_CANCELLED = 0.4  # this power of eps: all that may be left of the pulls, if no point is feasible

Vectors = tuple[jax.Array, ...]  # one for each term


class Term(NamedTuple):
    penalty: Operator
    map: Map

    def prox(self, v: jax.Array, steps: jax.Array) -> jax.Array:
        return _prox(self.penalty, v, steps)


class Pace(NamedTuple):
    """Safe lengths σ of the dual steps, for the primal `steps`."""

    steps: jax.Array
    rates: Vectors


class Aim(NamedTuple):
    """In units of F: the scale of the residual, and the error that the prox may add to it."""

    scale: jax.Array
    error: jax.Array


class _Gap(NamedTuple):
    slack: Scalar
    misfit: Scalar
    violation: Scalar  # the misfit of the constraints alone


class Ascent(NamedTuple):
    multipliers: Vectors
    previous: Vectors
    run: jax.Array  # steps since the momentum was last dropped
    num_bursts: jax.Array
    is_unmet: jax.Array
    found_no_point: jax.Array  # only a prox from a cold start looks for that


def _prox(penalty: Operator | None, v: jax.Array, steps: jax.Array) -> jax.Array:
    if penalty is None:
        return v
    return penalty._prox(v, steps if penalty._takes_array_step else steps[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    core: Operator | None  # a fitted penalty, or None
    terms: tuple[Term, ...]

    def zeros(self, dtype: DTypeLike) -> Vectors:
        return tuple(jnp.zeros(term.map.num_rows, dtype) for term in self.terms)

    def pace(self, steps: jax.Array) -> Pace:
        bounds = (term.penalty._tie(term.map.stiffness(steps)) for term in self.terms)
        return Pace(steps, tuple(1 / (len(self.terms) * bound) for bound in bounds))

    def primal(self, multipliers: Vectors, v: jax.Array, steps: jax.Array) -> jax.Array:
        pulls = (t.map.transposed_times(u) for t, u in zip(self.terms, multipliers, strict=True))
        return _prox(self.core, v - steps * functools.reduce(jnp.add, pulls), steps)

    def point(self, multipliers: Vectors, v: jax.Array, steps: jax.Array) -> jax.Array:
        """`primal`, or an exact constant where total variation is proved to leave one.

        A large strength would multiply the rounding errors in a flat image.
        """
        x, (term, *others) = self.primal(multipliers, v, steps), self.terms
        if others or not isinstance(D := term.map, Differences):
            return x
        pulled = Split(None, self.terms).primal(multipliers, v, steps)
        level = D.means(pulled, 1 / steps)
        # No edge need carry more than this to even out the rest.
        (flow,) = totals(stop_gradient(jnp.abs(pulled - level) / steps))
        most = jnp.abs(multipliers[0]) + jnp.where(D(jnp.arange(len(v), dtype=v.dtype)), flow, 0)
        flat = _prox(self.core, level, steps)
        return jnp.where(anywhere(term.prox(most, jnp.ones_like(most)) != 0, D(flat) != 0), x, flat)

    def is_doubtful(
        self, multipliers: Vectors, x: jax.Array, v: jax.Array, pace: Pace
    ) -> jax.Array:
        """Whether x may be far from the prox. Small misfits add up if D is badly conditioned.

        They do so by about the factor by which the multipliers exceed their pull on x.
        """
        exactly = tuple(map(jnp.zeros_like, multipliers))
        misfit = self._gap(multipliers, x, pace.rates, exactly)[0].misfit
        forces = sum(totals(u * u / r)[0] for u, r in zip(multipliers, pace.rates, strict=True))
        length, size = totals((x - v) ** 2 / pace.steps, v * v / pace.steps)
        eps = jnp.finfo(v.dtype).eps
        return misfit * (forces / length) > eps**_DOUBT * length + 100 * eps**1.5 * size

    def ascended(self, multipliers: Vectors, x: jax.Array, rates: Vectors) -> Vectors:
        def step(term: Term, u: jax.Array, rate: jax.Array) -> jax.Array:
            image = term.map(x)
            return u + rate * (image - term.prox(image + u / rate, 1 / rate))

        return tuple(map(step, self.terms, multipliers, rates))

    def _gap(
        self, multipliers: Vectors, x: jax.Array, rates: Vectors, noises: Vectors
    ) -> tuple[_Gap, Vectors]:
        """What rounding errors of the size `noises` cannot explain row by row, and each Dx − y."""

        def measure(
            term: Term, u: jax.Array, rate: jax.Array, noise: jax.Array
        ) -> tuple[_Gap, jax.Array]:
            image, noise = term.map(x), _ULPS * noise
            values: Callable[[jax.Array], Any] = term.penalty._terms
            y = term.prox(image + u / rate, 1 / rate)
            miss = image - y
            u, blur = u + rate * miss, jnp.abs(u) * noise
            if (value := values(image)) is None:
                slack = 2 * jnp.abs(u * miss)
            else:
                slack = value - values(y) - u * miss
                blur += jnp.abs(values(noise) - values(jnp.zeros_like(noise)))
            slack, blur = term.penalty._by_block(slack), term.penalty._by_block(blur)
            misfit = term.penalty._by_block(rate * jnp.maximum(miss * miss - noise * noise, 0))
            slack, misfit = totals(jnp.maximum(jnp.abs(slack) - blur, 0), misfit)
            return _Gap(slack, misfit, misfit if term.penalty._constrains() else 0 * misfit), miss

        gaps, misses = zip(*map(measure, self.terms, multipliers, rates, noises), strict=True)
        return _Gap(*map(sum, zip(*gaps, strict=True))), misses

    def error(self, multipliers: Vectors, x: jax.Array, pace: Pace, scale: jax.Array) -> jax.Array:
        """What x, with these multipliers, adds to the residual's error."""
        noises = tuple(term.map.rounding(jnp.abs(x)) for term in self.terms)
        return _error(self._gap(multipliers, x, pace.rates, noises)[0], scale)

    def solve(
        self,
        start: Vectors,
        v: jax.Array,
        steps: jax.Array,
        pace: Pace,
        origin: jax.Array | None = None,
        aim: Aim | None = None,
        is_wanted: Flag = True,
    ) -> Ascent:
        """Ascends until `aim` is met, or the gap is small beside the step from `origin`.

        With neither, it goes on until the gap is negligible.
        """
        factor, eps = (pace.steps / steps).min(), jnp.finfo(v.dtype).eps
        rates = tuple(factor * rate for rate in pace.rates)
        sizes = jnp.abs(v) + jnp.abs(self.primal(start, v, steps))
        rounding = tuple(term.map.rounding(sizes) for term in self.terms)

        def assess(state: Ascent) -> Ascent:
            u, x = state.multipliers, self.point(state.multipliers, v, steps)
            # These bounds are rough, so they count only as the steps go by without success.
            trust = state.num_bursts.astype(v.dtype) / _PATIENCE
            noises = tuple(
                trust * (n + eps * jnp.abs(a) / r)
                for n, a, r in zip(rounding, u, rates, strict=True)
            )
            gap, misses = self._gap(u, x, pace.rates, noises)
            (length,) = totals((x - (v if origin is None else origin)) ** 2 / steps)
            if aim is None:
                is_unmet = _error(gap, length) > 0
            else:
                is_unmet = gap.slack + jnp.maximum(factor, 1) * gap.misfit > _RELATIVE * length
                is_unmet &= _error(gap, aim.scale) > aim.error
            moves = zip(misses, u, state.previous, strict=True)
            rise = sum(totals(miss * (new - old))[0] for miss, new, old in moves)
            if aim is None and any(term.penalty._constrains() for term in self.terms):
                # By duality, no feasible point is nearer than this.
                rows = zip(u, misses, rounding, strict=True)
                bound = sum(totals(w * m - _ULPS * jnp.abs(w) * n)[0] for w, m, n in rows)
                is_empty = (bound > _FAR * length) & self._cancels(state, v, steps, rates)
                state, is_unmet = state._replace(found_no_point=is_empty), is_unmet & ~is_empty
            return state._replace(
                run=jnp.where(rise < 0, 0, state.run), is_unmet=is_unmet & is_wanted
            )

        def step(state: tuple[Vectors, Vectors, jax.Array]) -> tuple[Vectors, Vectors, jax.Array]:
            u, previous, run = state
            ahead = jax.tree.map(lambda a, b: a + run / (run + 3) * (a - b), u, previous)
            return self.ascended(ahead, self.primal(ahead, v, steps), rates), u, run + 1

        def burst(state: Ascent) -> Ascent:
            count = jnp.minimum(_BURST * (1 + batch_max(state.num_bursts)), _LONGEST_BURST)
            # Two steps a turn let the multipliers and the previous ones swap places with no copy.
            u, previous, run = jax.lax.fori_loop(
                jnp.int32(0), count // 2, lambda _, a: step(step(a)), state[:3]
            )
            return assess(Ascent(u, previous, run, state.num_bursts + 1, *state[4:]))

        zero = jnp.zeros((), v.dtype)
        # Even multipliers that are good enough move on. Held, they would later jump and jolt x.
        first = Ascent(start, start, zero, jnp.int32(0), jnp.asarray(is_wanted), jnp.array(False))
        return while_loop(lambda a: a.is_unmet & (a.num_bursts < _MAX_BURSTS), burst, first)

    def _cancels(self, state: Ascent, v: jax.Array, steps: jax.Array, rates: Vectors) -> jax.Array:
        """Whether the last change in the multipliers cancels in each coordinate, as Farkas asks."""
        slack = jnp.finfo(v.dtype).eps ** _CANCELLED
        changes = jax.tree.map(jnp.subtract, state.multipliers, state.previous)
        sizes = jax.tree.map(lambda w, rate: jnp.abs(w) * jax.lax.rsqrt(rate), changes, rates)
        least = slack**0.75 * functools.reduce(jnp.maximum, [size.max() for size in sizes])
        moved, terms = [], jnp.zeros_like(v)
        for term, u, w, size in zip(self.terms, state.previous, changes, sizes, strict=True):
            moved.append(u + (w := jnp.where(term.penalty._tie(size) > least, w, 0)))
            probes = fixed_signs(2, w) * (scattered(w) * w)[None]
            terms += jnp.abs(jax.vmap(term.map.transposed_times)(probes)).sum(axis=0)
        left = self.primal(tuple(moved), v, steps) - self.primal(state.previous, v, steps)
        terms = terms if self.core is None else self.core._tie(terms)
        return (least > 0) & jnp.all(jnp.abs(left) <= slack * steps * terms)

    def solve_afresh(self, v: jax.Array, steps: jax.Array) -> tuple[Ascent, Pace]:
        split, v, steps = stop_gradient((self, v, steps))
        pace = split.pace(steps)
        return split.solve(split.zeros(v.dtype), v, steps, pace), pace


Inputs = tuple[Split, jax.Array, jax.Array]  # of a prox: the penalty, v and the steps


def gap_share(dtype: DTypeLike) -> float:
    """The default `tol` leaves room for conditioning, which a gap in F itself does not need.

    With this weight in the residual's error, that `tol` allows a tenth of the promised gap.
    """
    return 1e-5 if jnp.finfo(dtype).bits >= 64 else 2.5e-4


def _error(gap: _Gap, scale: jax.Array) -> jax.Array:
    info = jnp.finfo(scale.dtype)
    share, negligible = gap_share(scale.dtype), info.eps**_NEGLIGIBLE
    violation = jnp.maximum(gap.violation - negligible**2 * scale, 0)
    return (
        share * jnp.maximum(gap.slack + gap.misfit - negligible * scale, 0)
        + violation / info.eps**0.25
    )


@jax.custom_jvp
def following(multipliers: Vectors, rates: Vectors, inputs: Inputs) -> Vectors:
    """Optimal multipliers for the split, v and the steps, with their derivative in those."""
    return multipliers


@following.defjvp
def _(
    primals: tuple[Vectors, Vectors, Inputs], tangents: tuple[Vectors, Vectors, Inputs]
) -> tuple[Vectors, Vectors]:
    multipliers, (_, rates, inputs) = following(*primals), primals
    (split, v, steps), rates = inputs, stop_gradient(rates)
    ends = [sum(map(len, rates[: index + 1])) for index in range(len(rates) - 1)]

    def ascended(inputs: Inputs) -> jax.Array:
        x = inputs[0].primal(multipliers, *inputs[1:])
        return jnp.concatenate(inputs[0].ascended(multipliers, x, rates))

    def slope(u: jax.Array) -> jax.Array:
        x = split.primal(tuple(jnp.split(u, ends)), v, steps)
        return -jnp.concatenate([term.map(x) for term in split.terms])

    def conjugate_prox(u: jax.Array) -> jax.Array:
        parts = zip(split.terms, jnp.split(u, ends), rates, strict=True)
        return u - jnp.concatenate([r * term.prox(part / r, 1 / r) for term, part, r in parts])

    u, rate, eps = jnp.concatenate(multipliers), jnp.concatenate(rates), jnp.finfo(v.dtype).eps
    grad, hessian = jax.linearize(slope, u)
    jacobian = jax.linearize(conjugate_prox, u - rate * grad)[1]
    pushed = jax.jvp(ascended, (inputs,), (tangents[2],))[1]
    change = solve_linearised(jacobian, hessian, rate, pushed, eps**0.7, acceptable=eps**0.3)
    return multipliers, tuple(jnp.split(change, ends))
