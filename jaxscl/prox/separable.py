"""Penalties that act on each coordinate alone: L1, ridge, a box, and their sums."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Flag, Numbers, PyTree, Scalar
from jaxscl.backend.devices import is_traced
from jaxscl.backend.ranges import extreme
from jaxscl.backend.sums import anywhere, maxima
from jaxscl.data.checks import require, require_nonnegative, require_shape
from jaxscl.linalg.trees import flat_dtype
from jaxscl.prox._shared import as_array
from jaxscl.prox.base import Penalty
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.operator import Addend, Operator
from jaxscl.prox.parameters import as_parameter, spread
from jaxscl.prox.sums import Composite


class Separable(Addend, Penalty):
    """Σ l1·|x| + ½ l2·x² subject to lower ≤ x ≤ upper. A term that is None is absent."""

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None

    _takes_array_step = True

    def _fit(self, like: PyTree) -> "Separable":
        terms = self._spread_parameters()
        fitted = Separable(*(t if t is None else spread(name, t, like) for name, t in terms))
        require_ordered(fitted.lower, fitted.upper)
        return fitted

    def _spread_parameters(self) -> list[tuple[str, PyTree]]:
        names = ("strength", "strength", "lower", "upper")
        return list(zip(names, (self.l1, self.l2, self.lower, self.upper), strict=True))

    @jax.jit  # a solve has several uses, which then share one trace
    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        if self.l1 is not None:
            v = soft_threshold(v, step, self.l1)
        if self.l2 is not None:
            finite, strength = split_infinite(self.l2)
            v = jnp.where(finite, v / (1 + step * strength), jnp.zeros_like(v))
        if self.lower is not None:
            # Unlike `clip`, this gives a tie wholly to the bound.
            v = jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))
        return v

    def _value(self, x: jax.Array) -> jax.Array:
        return self._terms(x).sum()

    @jax.jit
    def _terms(self, x: jax.Array) -> jax.Array:
        terms = (
            jnp.zeros_like(x) if self.l1 is None else split_infinite(self.l1)[1] * x * jnp.sign(x)
        )
        return terms if self.l2 is None else terms + split_infinite(self.l2)[1] * x**2 / 2

    def _contains(self, x: jax.Array) -> jax.Array:
        outside = [jnp.isinf(s) & (x != 0) for s in (self.l1, self.l2) if s is not None]
        if self.lower is not None:
            outside += [x < self.lower, x > self.upper]
        return ~anywhere(outside)

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        slope = jnp.full_like(side, 0 if self.l1 is None else self.l1)
        if self.l2 is not None:
            slope += self.l2 * far
        if self.lower is not None:
            slope = jnp.where(jnp.where(side > 0, self.upper, -self.lower) < far, jnp.inf, slope)
        return slope

    def curvature(self) -> Scalar:
        return 0.0 if self.l2 is None else split_infinite(self.l2)[1]

    def slope(self, x: jax.Array) -> jax.Array:
        """The gradient, where there is no kink."""
        slope = self.curvature() * x
        return slope if self.l1 is None else slope + split_infinite(self.l1)[1] * jnp.sign(x)

    def least_slope(self, x: jax.Array, grad: jax.Array) -> jax.Array:
        """The element of grad + ∂g(x) that is nearest to zero."""
        left = right = grad if self.l2 is None else grad + self.curvature() * x
        if self.l1 is not None:
            left = left + jnp.where(x > 0, self.l1, -self.l1)
            right = right + jnp.where(x < 0, -self.l1, self.l1)
        if self.lower is not None:
            left = jnp.where(x <= self.lower, -jnp.inf, left)
            right = jnp.where(x >= self.upper, jnp.inf, right)
        slope = jnp.clip(0, left, right)
        return slope if self.l2 is None else jnp.where(jnp.isinf(self.l2), 0, slope)

    def face(self, x: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The box around x in which g is smooth. At a kink it opens downhill, if at all."""
        lower = jnp.full_like(x, -jnp.inf if self.lower is None else self.lower)
        upper = jnp.full_like(x, jnp.inf if self.upper is None else self.upper)
        if self.l1 is not None:
            side = jnp.where(x == 0, -slope, x)
            lower = jnp.where((side >= 0) & (self.l1 > 0), jnp.maximum(lower, 0), lower)
            upper = jnp.where((side <= 0) & (self.l1 > 0), jnp.minimum(upper, 0), upper)
        if self.lower is not None:
            is_held = (slope == 0) & ((x == self.lower) | (x == self.upper))
            lower, upper = jnp.where(is_held, x, lower), jnp.where(is_held, x, upper)
        return lower, upper

    def up_to_a_kink(self, x: jax.Array, d: jax.Array) -> jax.Array:
        """x + d, or the point at which that way first leaves a face."""
        lower, upper = self.face(x, -d)
        edge = jnp.where(d > 0, upper, lower)
        room = jnp.where((d == 0) | (edge == x), jnp.inf, (edge - x) / d)
        size = jnp.minimum(-maxima(-room)[0], 1)
        return jnp.where(room <= size, edge, jnp.clip(x + size * d, lower, upper))

    def is_free(self, x: jax.Array, slope: jax.Array | float) -> Flag:
        """Whether that box has room. `slope` is `least_slope`."""
        kinks = [] if self.l1 is None else [(x == 0) & (self.l1 > 0)]
        if self.lower is not None:
            kinks += [x == self.lower, x == self.upper]
        return ~functools.reduce(jnp.logical_or, kinks) | (slope != 0) if kinks else True

    def _can_take(self) -> bool:
        return self.l1 is not None or self.lower is not None  # otherwise nothing stays at zero

    def _take(self, coordinates: jax.Array) -> "Separable":
        return jax.tree.map(lambda term: term[coordinates] if term.ndim else term, self)

    def _is_of_modulus(self) -> bool:
        return self.lower is None

    def _is_separable(self) -> bool:
        return True

    def _is_invalid(self) -> jax.Array:
        strengths = [s for s in (self.l1, self.l2) if s is not None]
        faults = [s < 0 for s in strengths]
        if self.lower is not None:
            faults += [self.lower > self.upper, self.lower == jnp.inf, self.upper == -jnp.inf]
            faults += [jnp.isinf(s) & ((self.lower > 0) | (self.upper < 0)) for s in strengths]
        return anywhere(faults)

    def _constrains(self) -> bool:
        return self.lower is not None

    def _is_conic(self) -> bool:
        return self.lower is None

    def _is_exact_beside(self, core: Operator, is_conic: bool) -> bool:
        if core._is_separable():
            return self.l1 is None
        if np.ndim(self.l2):
            return False
        if core._l1_goes == "after":  # unequal thresholds or bounds would break ties
            return not any(map(np.ndim, (self.l1, self.lower, self.upper)))
        return is_conic if core._l1_goes else self.l1 is None and self.lower is None

    def _plus(self, other: Operator) -> Operator:
        return _merge(self, other) if isinstance(other, Separable) else Composite(other, self)

    def _prox_beside(self, core: Operator, v: jax.Array, step: jax.Array) -> jax.Array:
        is_free = jnp.array(True)
        if self.l2 is not None:
            # A ridge merges with the prox's own square.
            is_free, strength = split_infinite(self.l2)
            v, step = v / (1 + step * strength), step / (1 + step * strength)
        kinks = Separable(self.l1, None, self.lower, self.upper)
        if core._l1_goes == "before":
            x = core._prox(kinks._prox(v, step), step)
        elif core._l1_goes == "as a shift":  # the core keeps x ≥ 0 with a fixed sum
            finite, strength = split_infinite(
                jnp.asarray(0 if self.l1 is None else self.l1, v.dtype)
            )
            shifted = v - step * (strength - strength.min())
            x = core._prox(jnp.where(finite, shifted, -extreme(v.dtype, -0.5)), step)
        else:
            # Thresholding and clipping keep ties and order, and so the core's subgradient.
            x = kinks._prox(core._prox(v, step), step)
        return jnp.where(is_free, x, 0)


class Orthant(Separable):
    def _is_conic(self) -> bool:
        return True


def _merge(a: Separable, b: Separable) -> Separable:
    def combine(
        operation: Callable[..., Numbers], first: Numbers | None, second: Numbers | None
    ) -> Numbers | None:
        return second if first is None else first if second is None else operation(first, second)

    def add_strengths(first: Numbers, second: Numbers) -> Numbers:
        if not is_traced((first, second)):
            return first + second
        # A negative term must stay visible, for the solver to report it.
        return jnp.where((first < 0) | (second < 0), -1, first + second)

    merged = Separable(
        combine(add_strengths, a.l1, b.l1),
        combine(add_strengths, a.l2, b.l2),
        combine(jnp.maximum, a.lower, b.lower),
        combine(jnp.minimum, a.upper, b.upper),
    )
    require_ordered(merged.lower, merged.upper)
    return merged


def as_separable(penalty: FlatPenalty) -> Separable | None:
    """All blocks as one `Separable`, or None if some block is of another kind."""
    if not all(isinstance(part, Separable) for part in penalty.parts):
        return None

    def join(name: str, absent: float) -> Numbers | None:
        terms = [getattr(part, name) for part in penalty.parts]
        present = [term for term in terms if term is not None]
        if not present or len(terms) == 1:
            return terms[0]
        blocks = zip(terms, penalty.sizes, strict=True)
        dtype = jnp.result_type(present[0])
        return jnp.concatenate([jnp.full(n, absent if t is None else t, dtype) for t, n in blocks])

    return Separable(join("l1", 0), join("l2", 0), join("lower", -np.inf), join("upper", np.inf))


def split_infinite(strength: Numbers) -> tuple[jax.Array, jax.Array]:
    """An infinite strength is the constraint x = 0. Keeping it out of products avoids 0 · inf."""
    finite = ~jnp.isinf(strength)
    return finite, jnp.where(finite, strength, jnp.zeros_like(strength))


@jax.custom_jvp
def soft_threshold(v: jax.Array, step: jax.Array, strength: Numbers) -> jax.Array:
    threshold = jnp.clip(step, jnp.finfo(v.dtype).tiny) * strength  # never 0 · inf
    return v - jnp.clip(v, -threshold, threshold)


@soft_threshold.defjvp
def _(
    primals: tuple[jax.Array, jax.Array, jax.Array],
    tangents: tuple[jax.Array, jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    def by_cases(v: jax.Array, step: jax.Array, strength: Numbers) -> jax.Array:
        finite, strength = split_infinite(strength)
        # A coordinate with no penalty has no kink, so its derivative passes at zero too.
        shrunk_to_zero = (jnp.abs(v) <= step * strength) & (strength > 0)
        return jnp.where(shrunk_to_zero | ~finite, 0, v - jnp.sign(v) * step * strength)

    return jax.jvp(by_cases, primals, tangents)


def require_ordered(lower: Any, upper: Any) -> None:
    if lower is None or is_traced((lower, upper)) or not jax.tree_util.all_leaves([lower, upper]):
        return
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise ValueError(
            f"`lower` has shape {np.shape(lower)} and `upper` has shape {np.shape(upper)}. "
            "Give them one shape, or make one of them a number."
        ) from None
    remedy = "The box is empty: swap or widen the bounds."
    require("lower", lower, lambda a: a <= upper, "at most `upper`", remedy)


def as_strength(strength: PyTree, name: str = "strength") -> PyTree:
    strength = as_parameter(name, strength)
    require_nonnegative(name, strength)
    return strength


def l1(strength: PyTree) -> Penalty:
    """The lasso penalty Σ strength·|x|.

    `strength` is a number, a weight for each coordinate, or a pytree that matches the variable.
    A weight of 0 leaves its coordinate free, and a weight of inf holds it at zero.

    >>> print(jaxscl.prox.l1(1.0).prox(jnp.array([3.0, -0.5])))
    [2. 0.]
    """
    return Separable(l1=as_strength(strength))


def ridge(strength: PyTree) -> Penalty:
    """The ridge penalty ½ Σ strength·x². `strength` is as for `l1`.

    >>> print(jaxscl.prox.ridge(1.0).prox(jnp.array([3.0, 1.0])))
    [1.5 0.5]
    """
    return Separable(l2=as_strength(strength))


def elastic_net(strength: PyTree, l1_ratio: Scalar) -> Penalty:
    """Σ strength·(l1_ratio·|x| + ½ (1 − l1_ratio)·x²), as in scikit-learn.

    `strength` is as for `l1`, and `l1_ratio` is one number from 0 to 1.

    >>> print(jaxscl.prox.elastic_net(2.0, 0.5).prox(jnp.array([4.0, -0.5])))
    [1.5 0. ]
    """
    strength, ratio = as_strength(strength), as_array("l1_ratio", l1_ratio)
    require_shape("l1_ratio", ratio, (), "pass one number")
    remedy = "Use 1 for the lasso and 0 for ridge."
    require("l1_ratio", ratio, lambda r: (r >= 0) & (r <= 1), "from 0 to 1", remedy)
    return Separable(
        l1=jax.tree.map(lambda s: weigh(s, ratio), strength),
        l2=jax.tree.map(lambda s: weigh(s, 1 - ratio), strength),
    )


def weigh(strength: Numbers, weight: Numbers) -> Numbers:
    """strength · weight. A weight of 0 or inf prevails, and a bad factor gives −1."""
    xp: ModuleType = np
    if is_traced((strength, weight)):
        xp, dtype = jnp, flat_dtype((strength, weight))
        strength, weight = jnp.asarray(strength, dtype), jnp.asarray(weight, dtype)
    is_infinite = xp.isinf(weight) | (xp.isinf(strength) & (weight > 0))
    product = xp.where(xp.isinf(strength), 0, strength) * xp.where(xp.isinf(weight), 0, weight)
    return xp.where((strength >= 0) & (weight >= 0), xp.where(is_infinite, np.inf, product), -1)


def box(lower: PyTree, upper: PyTree) -> Penalty:
    """The constraint lower ≤ x ≤ upper. Bounds are numbers or arrays, and may be infinite.

    >>> print(jaxscl.prox.box(0.0, 1.0).prox(jnp.array([3.0, 0.5])))
    [1.  0.5]
    """
    lower, upper = as_parameter("lower", lower), as_parameter("upper", upper)
    require("lower", lower, lambda a: a < np.inf, "a number or -inf", "Use -inf for no bound.")
    require("upper", upper, lambda a: a > -np.inf, "a number or inf", "Use inf for no bound.")
    require_ordered(lower, upper)
    return Separable(lower=lower, upper=upper)


def nonnegative() -> Penalty:
    """The constraint x ≥ 0.

    >>> print(jaxscl.prox.nonnegative().prox(jnp.array([3.0, -0.5])))
    [3. 0.]
    """
    return Orthant(lower=0.0, upper=np.inf)
