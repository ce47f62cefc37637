"""What a penalty is: alone, in a sum, and of a linear map."""

import dataclasses
import functools
from typing import Any, ClassVar, Literal, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxscl._checks import is_traced, require_nonnegative
from jaxscl.linalg.complex import as_complex, as_pairs, has_pairs, is_complex, real_parts
from jaxscl.linalg.convert import as_design
from jaxscl.linalg.loops import anywhere
from jaxscl.linalg.maps import Chain, Identity, Map
from jaxscl.linalg.precision import after_plain_products, full_precision
from jaxscl.linalg.ranges import extreme, no_step
from jaxscl.linalg.spans import spans_of_matrix
from jaxscl.linalg.trees import (
    LinearParams,
    cast_floats,
    flat_dtype,
    is_floating,
    ravel,
    register_variant,
    size_of,
    static,
    unraveller,
)
from jaxscl.prox._shared import norm
from jaxscl.prox.composition import allowed_skew, fit_function, fit_matrix, measure_orthogonal
from jaxscl.prox.dual import Split, Term, following
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.modulus import Moduli
from jaxscl.prox.parameters import as_parameter, spread

NO_POINT = "No point meets all the constraints of `prox`. Widen one of them, or drop it."
_TOO_SLOW = (
    "The iteration for this prox is too slow to find it, as it is for a badly conditioned `D`. "
    "Solve for it instead: `jaxscl.minimize(lambda x: jnp.sum((x - v) ** 2) / (2 * step), "
    "penalty, v)`."
)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Penalty:
    """A function g with a prox: a penalty or a constraint.

    Build one with the functions of `jaxscl.prox`. It is a pytree whose strengths, bounds and
    radii are leaves, so it can be passed through `jit`, `vmap` and `grad`.

    >>> penalty = jaxscl.prox.l1(0.5) + jaxscl.prox.box(-1.0, 1.0)
    >>> print(penalty.prox(jnp.array([3.0, 0.25, -1.0]), 1.0))
    [ 1.   0.  -0.5]
    """

    # Whether `_prox` takes a step per coordinate, tied by `_tie`. If not, it gets a number.
    _takes_array_step: ClassVar[bool] = False
    # For the prox of the sum with L1: thresholding before or after `_prox`, or a shift of v.
    _l1_goes: ClassVar[Literal["before", "after", "as a shift"] | None] = None
    _is_exact: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        register_variant(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def __call__(self, x: Any) -> jax.Array:
        """g(x), which is infinite outside a constraint set."""
        x = _as_variable(as_pairs(x))
        flat = ravel(x)
        penalty = _fit_alone(self, x)
        value = penalty.value(flat)
        if value is None:
            raise TypeError("This penalty has no value. Pass `value=` to `jaxscl.prox.custom`.")
        return jnp.where(penalty.contains(flat), value, jnp.inf)

    def prox(self, v: Any, step: Any = 1.0) -> Any:
        """The minimiser of g(z) + ‖z − v‖² / (2 step). A separable g takes a step per entry too."""
        v = _as_variable(as_pairs(v))
        flat = ravel(v)
        penalty, step = _fit_alone(self, v), as_parameter("step", step)
        require_nonnegative("step", step)
        if not penalty.is_separable and any(np.ndim(s) for s in jax.tree.leaves(step)):
            raise ValueError("`step` must be one number, because this penalty is not separable.")
        steps = jnp.broadcast_to(spread("step", step, v), flat.shape).astype(flat.dtype)
        intercept = flat[sum(penalty.sizes) :]
        return as_complex(unraveller(v)(jnp.concatenate([penalty.prox(flat, steps), intercept])))

    def __add__(self, other: "Penalty") -> "Penalty":
        return _add(self, other) if isinstance(other, Penalty) else NotImplemented

    def compose(self, D: Any, *, orthogonal: bool = False) -> "Penalty":
        """The penalty x ↦ g(Dx).

        `D` is a dense or sparse matrix with a column for each coordinate, or for each row of a
        matrix x. Or it is a linear function of x, which may add a constant. With no rows it
        gives no penalty.

        Pass `orthogonal=True` if D·Dᵀ = I, as for a wavelet transform, or a DCT or an FFT with
        `norm="ortho"`. The prox is then exact, for one product with D and one with Dᵀ, and x and Dx
        may be complex. A false claim raises a `ValueError`, or in a transformation ends `INVALID`.

        >>> rising = jaxscl.prox.nonnegative().compose(jnp.diff)
        >>> print(rising.prox(jnp.array([1.0, 4.0, 2.0])).round(3))
        [1. 3. 3.]
        """
        if orthogonal and is_complex(D) and not callable(D):
            D = functools.partial(jnp.matmul, jnp.array(D))
        if callable(D):
            return Composed(self, None, D, None, bool(orthogonal))
        if getattr(D, "ndim", None) == 2 and D.shape[0] == 0:
            return Composed(self, np.zeros(D.shape), None)
        return Composed(self, as_design("D", D), None, spans_of_matrix(D), bool(orthogonal))

    # A subclass defines the methods below. Once fitted, it sees its variables as a flat vector.

    def _fit(self, like: Any) -> "Penalty":
        """This penalty for the pytree `like`, flattened. Raises if their shapes disagree."""
        return self

    def _fit_complex(self, like: Any) -> "Penalty":
        """As `_fit`, for a variable that holds `Pair`s."""
        if self._is_of_modulus():
            return OfModulus.fitted(self, like)
        raise TypeError(
            "This penalty cannot take a complex variable. `l1`, `ridge`, `elastic_net`, "
            "`group_lasso`, `l1_ball`, `l2_ball` and `nuclear` act on its modulus, also through "
            "`compose(W, orthogonal=True)`. For any other, make the real and the imaginary part "
            "two leaves of `x0`, and give each its penalty."
        )

    def _is_of_modulus(self) -> bool:
        """Before it is fitted: whether it stays the same if a coordinate changes its sign."""
        return False

    def _spread_parameters(self) -> list[tuple[str, Any]]:
        """The parameters that `_fit` broadcasts over the variable, with their names."""
        return []

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _value(self, x: jax.Array) -> jax.Array | None:
        """g(x) at a feasible x, or None if it is not known."""
        return jnp.zeros((), x.dtype)

    def _terms(self, x: jax.Array) -> jax.Array | None:
        """A vector like x whose sum is g(x), so that it can share a pass with other sums."""
        value = self._value(x)
        return None if value is None else jnp.pad(value[None], (0, len(x) - 1))

    def _by_block(self, values: jax.Array) -> jax.Array:
        """The sums over the blocks of coordinates that g couples."""
        return values if self._is_separable() else values.sum(keepdims=True)

    def _far_slope(self, side: jax.Array, far: float) -> jax.Array:
        """Of g, as each coordinate alone goes `far` to that side. It is infinite if not known."""
        return jnp.full_like(side, jnp.inf)

    def _has_cheap_value(self) -> bool:
        """If not, a step's decrease is bounded by the subgradient that the prox gave."""
        return True

    def _contains(self, x: jax.Array) -> jax.Array:
        """Whether x is feasible, up to rounding."""
        return jnp.array(True)

    def _constrains(self) -> bool:
        """Whether it is, or may hold, a constraint."""
        return False

    def _convex(self) -> "Penalty":
        """Itself, unless it has a concave part."""
        return self

    def _over(self, convex: "Penalty") -> "Penalty":
        """Its concave part, added to `convex`."""
        return convex

    def _is_separable(self) -> bool:
        return False

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        """The least diagonal metric above `diagonal` in which the prox is still exact."""
        return diagonal if self._is_separable() else jnp.full_like(diagonal, diagonal.max())

    def _can_take(self) -> bool:
        """Whether `_take` exists, so that the penalty suits a working set."""
        return False

    def _take(self, coordinates: jax.Array) -> "Penalty":
        """The penalty on these coordinates alone, while all others are zero."""
        raise NotImplementedError

    def _is_invalid(self) -> jax.Array:
        """The constructor's checks again, for numbers that it could not see."""
        return jnp.array(False)


class Constraint(Penalty):
    def _constrains(self) -> bool:
        return True


class Absent(Penalty):
    """A composition with no rows."""

    _takes_array_step = True

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        return v

    def _is_separable(self) -> bool:
        return True


class Addend(Penalty):
    """A penalty that can be added to others of its kind, and to one of another: the core."""

    def _is_conic(self) -> bool:
        """Before it is fitted: whether it is known to have no constraint but x ≥ 0."""
        raise NotImplementedError

    def _is_exact_beside(self, core: Penalty, is_conic: bool) -> bool:
        """Whether the sum with `core` has an exact prox."""
        raise NotImplementedError

    def _plus(self, other: Penalty) -> Penalty:
        """The sum, once both are fitted."""
        raise NotImplementedError

    def _prox_beside(self, core: Penalty, v: jax.Array, step: jax.Array) -> jax.Array:
        """The prox of the sum with `core`."""
        raise NotImplementedError


class Sum(Penalty):
    """Terms that are combined once the variable's shape is known."""

    terms: tuple[Penalty, ...]

    def _fit(self, like: Any) -> Penalty:
        terms: list[Any] = cast_floats([term._fit(like) for term in self.terms], flat_dtype(like))
        terms = [term for term in terms if not isinstance(term, Absent)] or [Absent()]
        concave = [term for term in terms if term._convex() is not term]
        if len(concave) > 1:
            raise ValueError("`prox` may hold only one MCP or SCAD term. Add up their strengths.")
        is_conic = all(term._is_conic() for term in self.terms if isinstance(term, Addend))
        total = _total([term._convex() for term in terms], is_conic, size_of(like))
        return concave[0]._over(total) if concave else total

    def _spread_parameters(self) -> list[tuple[str, Any]]:
        return [parameter for term in self.terms for parameter in term._spread_parameters()]

    def _is_of_modulus(self) -> bool:
        return all(term._is_of_modulus() for term in self.terms)


def _add(a: Penalty, b: Penalty) -> Sum:
    terms = tuple(t for side in (a, b) for t in (side.terms if isinstance(side, Sum) else [side]))
    return Sum(terms)


def _total(terms: list[Penalty], is_conic: bool, size: int) -> Penalty:
    """As much of the sum as has an exact prox is its core. The rest gets multipliers."""
    mapped = [part for term in terms if isinstance(term, Inexact) for part in term.split.terms]
    exact = [term for term in terms if not isinstance(term, Addend | Inexact)]
    if addends := [term for term in terms if isinstance(term, Addend)]:
        simple: Any = functools.reduce(lambda total, term: total._plus(term), addends)  # type: ignore[arg-type, return-value]
        if partner := next((t for t in exact if simple._is_exact_beside(t, is_conic)), None):
            exact = [simple._plus(partner), *(term for term in exact if term is not partner)]
        else:  # a ridge alone has no zeros or bounds to keep exact
            exact = [simple, *exact] if simple._can_take() else [*exact, simple]
    mapped += [Term(term, Identity(size, size)) for term in exact[1:]]
    return Inexact(Split(exact[0] if exact else None, tuple(mapped))) if mapped else exact[0]


class Composed(Penalty):
    inner: Penalty
    matrix: Any
    function: Any = static()
    spans: Any = static(default=None)  # the matrix's pattern, if it is banded
    is_orthogonal: bool = static(default=False)

    def _fit_complex(self, like: Any) -> Penalty:
        return self._fit(like) if self.is_orthogonal else Penalty._fit_complex(self, like)

    def _fit(self, like: Any) -> Penalty:
        if self.function is None:
            D, image = fit_matrix(self.matrix, self.spans, like)
        else:
            D, image = fit_function(self.function, like, may_be_complex=self.is_orthogonal)
        if not D.num_rows or isinstance(inner := fit(self.inner, image), Absent):
            return Absent()
        if inner._convex() is not inner:
            raise ValueError("`compose` needs a convex penalty. In place of MCP or SCAD, use `l1`.")
        if self.is_orthogonal and inner._is_exact:
            return Rotated(inner, D, *measure_orthogonal(D, flat_dtype(like)))
        split = inner.split if isinstance(inner, Inexact) else Split(inner, ())
        terms = [Term(g, Chain(own.num_rows, D.num_columns, D, own)) for g, own in split.terms]
        return Inexact(
            Split(None, (*terms, *([] if split.core is None else [Term(split.core, D)])))
        )


class Rotated(Penalty):
    """g(Wx + b), for a W with orthonormal rows."""

    inner: Penalty
    map: Map
    constant: jax.Array  # b
    is_skewed: jax.Array  # whether W is not what it was said to be

    @property
    def is_square(self) -> bool:
        return self.map.num_rows == self.map.num_columns

    def restore(self, coefficients: jax.Array) -> jax.Array:
        return self.map.transposed_times(coefficients - self.constant)

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        with full_precision():
            image = self.map(v)
            step = jnp.full_like(image, step) if self.inner._takes_array_step else step
            moved = self.inner._prox(image, step)
            # The part of v that W does not see stays as it is.
            x = (
                self.restore(moved)
                if self.is_square
                else v + self.map.transposed_times(moved - image)
            )
        return jnp.where(self.is_skewed, jnp.nan, x)

    def _value(self, x: jax.Array) -> jax.Array | None:
        with full_precision():
            return self.inner._value(self.map(x))

    def _has_cheap_value(self) -> bool:
        return False

    def _contains(self, x: jax.Array) -> jax.Array:
        miss = x - self._prox(x, no_step(x[0]))
        return norm(miss) <= allowed_skew(x.dtype) * (norm(x) + norm(self.constant))

    def _constrains(self) -> bool:
        return self.inner._constrains()

    def _is_invalid(self) -> jax.Array:
        return self.is_skewed | self.inner._is_invalid()


class Inexact(Penalty):
    """A fitted sum whose prox is found by `dual`, unless a solver holds its multipliers."""

    split: Split
    multipliers: Any = None
    pace: Any = None
    follows: bool = static(default=False)  # whether those have a derivative

    _takes_array_step = True
    _is_exact = False

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        multipliers = self.multipliers
        if multipliers is None:
            x, is_empty, is_doubtful = _prox_afresh(self.split, v, step)
            if not is_traced(is_empty) and (is_empty or is_doubtful):
                raise ValueError(NO_POINT if is_empty else _TOO_SLOW)
            return jnp.where(is_empty | is_doubtful, jnp.nan, x)
        if self.follows:
            multipliers = following(multipliers, self.pace.rates, (self.split, v, step))
        return self.split.point(multipliers, v, step)

    def _first_multipliers(self, dtype: Any) -> Any:
        return self.split.zeros(dtype)

    def projected(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearest feasible point, and whether there is none."""
        return _prox_afresh(self.split, x, jnp.zeros_like(x))[:2]

    def _parts(self, x: jax.Array) -> list[tuple[Any, jax.Array]]:
        core = [] if self.split.core is None else [(self.split.core, x)]
        with full_precision():
            return core + [(g, D(x)) for g, D in self.split.terms]

    def _value(self, x: jax.Array) -> jax.Array | None:
        values = [g._value(image) for g, image in self._parts(x)]
        return None if any(value is None for value in values) else sum(values[1:], values[0])

    def _has_cheap_value(self) -> bool:
        return False  # nor would its differences stand clear of the prox's error

    def _contains(self, x: jax.Array) -> jax.Array:
        info, faults = jnp.finfo(x.dtype), []
        if self.split.core is not None:
            faults.append(~self.split.core._contains(x))
        for term in self.split.terms:  # these hold to about half of the digits
            image = term.map(x)
            size = jnp.abs(image).max() + term.map.rounding(jnp.abs(x)).max() / info.eps
            miss = image - term.prox(image, no_step(image))
            faults.append(jnp.abs(miss) > info.eps**0.4 * size)
        return ~anywhere(faults)

    def _constrains(self) -> bool:
        return any(term.penalty._constrains() for term in self.split.terms)

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return diagonal if self.split.core is None else self.split.core._tie(diagonal)

    def _is_invalid(self) -> jax.Array:
        parts = self.split.core, *(term.penalty for term in self.split.terms)
        return anywhere([part._is_invalid() for part in parts if part is not None])


class OfModulus(Penalty):
    """g(|x|) for a complex x. Its prox keeps each phase."""

    inner: Penalty
    moduli: Moduli = static()

    _takes_array_step = True

    @classmethod
    def fitted(cls, penalty: Penalty, like: Any) -> "OfModulus":
        if not (inner := penalty._fit(real_parts(like)))._is_exact:
            raise TypeError(
                "This sum of penalties has no exact prox, so it cannot take a complex variable. "
                "Keep one `group_lasso` or ball, with `l1` and one strength of `ridge` beside it."
            )
        return cls(inner, Moduli.of(like))

    def _prox(self, v: jax.Array, step: jax.Array) -> jax.Array:
        # Just off zero, the ratio is also the derivative there, which for a ridge is not zero.
        moduli = jnp.maximum(self.moduli(v), extreme(v.dtype, 0.45))
        step = self.moduli.largest(step) if self.inner._takes_array_step else step[0]
        return v * self.moduli.spread(self.inner._prox(moduli, step) / moduli)

    def _value(self, x: jax.Array) -> jax.Array | None:
        return self.inner._value(self.moduli(x))

    def _contains(self, x: jax.Array) -> jax.Array:
        return self.inner._contains(self.moduli(x))

    def _constrains(self) -> bool:
        return self.inner._constrains()

    def _tie(self, diagonal: jax.Array) -> jax.Array:
        return self.moduli.spread(self.inner._tie(self.moduli.largest(diagonal)))

    def _is_invalid(self) -> jax.Array:
        return self.inner._is_invalid()


@jax.jit
def _prox_afresh(split: Split, v: jax.Array, steps: jax.Array) -> tuple[Any, ...]:
    """The prox, whether no point is feasible, and whether the ascent fell short."""
    steps = jnp.maximum(steps, extreme(v.dtype, 0.5))  # the dual steps are their inverse
    with full_precision():
        ascent, pace = split.solve_afresh(v, steps)
        multipliers = following(ascent.multipliers, pace.rates, (split, v, steps))
        x = after_plain_products(split.point(multipliers, v, steps))
        return (
            x,
            ascent.found_no_point,
            stop_gradient(split).is_doubtful(ascent.multipliers, *stop_gradient((x, v)), pace),
        )


def fit(penalty: Penalty, like: Any) -> Penalty:
    return penalty._fit_complex(like) if has_pairs(like) else penalty._fit(like)


def _fit_alone(penalty: Penalty, x: Any) -> "FlatPenalty":
    """`penalty` on the flattened x. It stops short of an intercept, which comes last."""
    covered = x.coef if isinstance(x, LinearParams) else x
    return cast_floats(FlatPenalty((fit(penalty, covered),), (size_of(covered),)), flat_dtype(x))


def _as_variable(x: Any) -> Any:
    return jax.tree.map(lambda a: a if is_floating(a) else jnp.asarray(a, float), x)
