"""Proofs that there is no solution, which the iterates turn into as they run off.

Each must hold entry by entry, for data that differ from the true ones only in their last digits.
So a thin wedge is not taken for an empty set, however far off its tip is.
"""

import jax
import jax.numpy as jnp

from jaxscl.backend.sums import maxima, survey
from jaxscl.solvers.interior.conditions import Noise, beyond
from jaxscl.solvers.interior.mehrotra import Model
from jaxscl.solvers.interior.polyhedral import Kinks, Rows, finite

_ULPS = 16  # by which constraints may contradict each other, and still be met


def _slack(like: jax.Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.8


def _leading(vector: jax.Array, units: jax.Array) -> jax.Array:
    """The entries that have run off, scaled to a size of one."""
    scaled = vector * units
    scaled /= maxima(jnp.abs(scaled))[0]
    return jnp.where(jnp.abs(scaled) > _slack(vector) ** 0.75, scaled / units, 0)


def proves_empty(
    rows: Rows, kinks: Kinks, u: jax.Array, norms: jax.Array, x: jax.Array, noise: Noise
) -> jax.Array:
    """Farkas's lemma: a sum of constraints in which x cancels, and which is false."""
    w, slack = _leading(jnp.where(kinks.forbids(u), u, 0), norms), _slack(u)
    left, terms = rows.transposed_times(w), jax.tree.map(jnp.abs, rows).transposed_times(jnp.abs(w))
    doubt, remains = survey((jnp.abs(left * x),), (jnp.abs(left) > slack * terms,))
    falsity, size = survey((-w * kinks.at, jnp.abs(w) * (_ULPS * noise.by_kink + noise.leeway)), ())
    return ~remains & (falsity > size + doubt)


def proves_unbounded(model: Model, d: jax.Array, units: jax.Array) -> jax.Array:
    """A direction with no curvature that no constraint stops, and along which F falls."""
    v, slack, kinks = _leading(d, units), _slack(d), model.kinks
    hessian, rows = jax.tree.map(jnp.abs, (model.hessian, model.rows))
    changes = beyond(model.rows.times(v), slack * rows.times(jnp.abs(v)))
    slopes, terms, bends = kinks.slopes(changes), model.grad * v, hessian.times(jnp.abs(v))
    rise, is_stopped = survey((finite(slopes) * changes,), (jnp.isinf(slopes),))
    is_curved = jnp.abs(model.hessian.times(v)) > slack * bends
    slope, size, is_curved, cancels = survey((terms, jnp.abs(terms)), (is_curved, bends > 0))
    # Least squares has a slope of √slack along a direction whose curvature is lost in rounding.
    margin = jnp.where(cancels, slack**0.3, slack**0.75)
    return ~(is_stopped | is_curved) & (slope + rise < -margin * size)
