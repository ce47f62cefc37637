"""Linear models: a weighted mean of row losses of z = X·coef + intercept + offset."""

import copy
import dataclasses
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, Flag, PyTree, Scalar
from jaxscl.backend.devices import is_visible, to_device
from jaxscl.backend.meshes import with_automatic_axes
from jaxscl.backend.precision import full_precision
from jaxscl.backend.sums import anywhere, maxima
from jaxscl.data.checks import (
    as_numbers,
    require,
    require_nonnegative,
    require_representable,
    require_shape,
)
from jaxscl.data.convert import as_design
from jaxscl.data.design import Design
from jaxscl.data.fillers import used_rows, without_fillers
from jaxscl.data.rounding import difference, require_resolved, round_about_origin
from jaxscl.linalg.complex import has_pairs
from jaxscl.linalg.trees import (
    LinearParams,
    cast_floats,
    flat_dtype,
    ravel,
)
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Family, Responses
from jaxscl.oracles.coordinates import Centring, Coordinates, centred
from jaxscl.oracles.hessian import Curvature
from jaxscl.oracles.oracle import Oracle
from jaxscl.oracles.outer import Expansion, Outer
from jaxscl.oracles.predictor import Predictor

_FIT_THE_CONSTANT = "Subtract a constant from it, fit the constant with `intercept=True`"


class LinearModel(Loss):
    """A large constant in y or in the offset is taken out before they are rounded.

    The constant that z then gains is `level`, and `offset` is `level + rest`. A free intercept
    absorbs the level, so that a solve sees only the rest.
    """

    _leaves: ClassVar[tuple[str, ...]] = (
        "design",
        "y",
        "weights",
        "offset",
        "family",
        "level",
        "rest",
        "targets",
    )
    _statics = ("has_intercept",)

    # Defaults of the class, since an older pickle may not hold these.
    level: jax.Array | None = None
    rest: jax.Array | None = None
    targets: jax.Array | None = None  # as the user gave them, where `y` is not that

    def __init__(
        self, family: Family, X: Data, y: Data, intercept: bool, sample_weight: Data, offset: Data
    ) -> None:
        self.family, self.has_intercept = family, bool(intercept)
        used = rows_with_weight(sample_weight)
        self.design = as_design("X", X, used)
        if not intercept:
            self.design.require_no_cancelling_shifts("X", _FIT_THE_CONSTANT)
        y = without_fillers(as_numbers("y", y), used, stand_in=1)  # which every family allows
        if family.takes_responses and y.ndim == 2 and y.shape[1] > 1:
            self.family = Responses(family, y.shape[1])
        y = self._per_row("y", y, self.family.outputs if self.family is not family else ())
        require("y", y, family.in_range, family.targets, family.remedy)
        self.weights = None
        if sample_weight is not None:
            sample_weight = self._per_row("sample_weight", sample_weight)
            require_nonnegative("sample_weight", sample_weight)
            remedy = "Give some row a weight."
            require("sample_weight", sample_weight, np.any, "above zero somewhere", remedy)
            self.weights = _on_device(sample_weight.astype(self.design.dtype))
        if offset is not None:
            offset = without_fillers(as_numbers("offset", offset), used)
            if y.ndim == 2 and offset.shape in (y.shape[:1], (len(y), 1)):  # all responses share it
                offset = offset.reshape(-1, 1).repeat(y.shape[1], axis=1)
            offset = self._per_row("offset", offset, self.family.outputs)
        self._round(y, offset)

    def _per_row(self, name: str, values: Data, outputs: tuple[int, ...] = ()) -> Array:
        array, shape = as_numbers(name, values), (self.design.shape[0], *outputs)
        if array.shape == (*shape, 1):
            array = array[..., 0]
        require_shape(name, array, shape, "an entry for each row of `X`")
        require_representable(name, array, self.design.dtype)
        return array

    def _round(self, y: Array, offset: Array | None) -> None:
        """Sets the targets and the offset, as copies in the design's type."""
        dtype, level, origin, targets = self.design.dtype, None, None, y
        if not self.family.is_of_residual:
            y = y.astype(dtype)
            if offset is not None and not self.has_intercept:
                require_resolved("offset", offset, dtype, _FIT_THE_CONSTANT)
        else:
            name = "y" if offset is None else "y - offset"
            if offset is not None and is_visible(y) == is_visible(offset):
                y, offset = difference(y, offset), None
            given, (y, origin) = y, round_about_origin(y, dtype)
            if origin is not None or given is not targets:
                self.targets = _on_device(targets.astype(dtype))
            if origin is not None and offset is None and not self.has_intercept:
                require_resolved(name, given, dtype, _FIT_THE_CONSTANT)
        if offset is not None:
            offset, level = round_about_origin(offset, dtype)
            offset = _on_device(offset.T)
        if origin is not None:
            level = difference(np.zeros((), dtype) if level is None else level, origin)
        self.y, self.offset = _on_device(y), offset
        if level is not None:
            self.level, self.rest = _on_device(level.astype(dtype)), offset
            self.offset = self.level[..., None] + (
                jnp.zeros_like(self.y.T) if offset is None else offset
            )

    @property
    def M_f(self) -> jax.Array | None:  # type: ignore[override]
        if (constant := self.family.constant()) is None:
            return None
        square = with_automatic_axes(_longest_row, self.design, self.weights)
        return jnp.sqrt(square + int(self.has_intercept)) * constant

    def __call__(self, x: PyTree) -> jax.Array:
        self._fit(x)
        x = ravel(x)
        dtype = max(x.dtype, self.design.dtype, key=lambda t: t.itemsize)
        return with_automatic_axes(LinearModel._at, *cast_floats((self, x), dtype))

    def _at(self, flat: jax.Array) -> jax.Array:
        with full_precision():
            return self.mean_loss(self._predictor()(flat))

    def _without_level(self) -> "LinearModel":
        """The same model, but for a constant added to the intercept."""
        model = copy.copy(self)
        if self.level is not None:
            model.offset, model.level, model.rest = self.rest, None, None
        return model

    def _centred(self) -> "LinearModel":
        """The same model, but for a change of intercept after which that is small."""

        def centring_shift(design: Design, weights: jax.Array | None) -> jax.Array:
            return design.centred(None if weights is None else weights / weights.sum())[0].shift

        model = self._without_level()
        shift = with_automatic_axes(centring_shift, self.design, self.weights)
        model.design = dataclasses.replace(self.design, shift=shift)
        return model

    def _is_quadratic(self) -> bool:
        return self.family.is_quadratic

    def _predictor(self) -> Predictor:
        return Predictor(self.design, self.family.outputs, self.has_intercept)

    def __repr__(self) -> str:
        rows, columns = self.design.shape
        family, responses = self.family, ""
        if isinstance(family, Responses):
            family, responses = family.single, f", responses={family.outputs[0]}"
        sizes = f"{rows} × {columns}{responses}"
        return f"{type(family).__name__}({sizes}, intercept={self.has_intercept})"

    def inputs(self, image: jax.Array) -> jax.Array:
        """What the row losses see of X·coef + intercept."""
        z = image if self.offset is None else image + self.offset
        if self.weights is None or self.family.is_quadratic:  # a mask would hide that it is one
            return z
        # A row with no weight must not overflow, but the derivative in that weight needs its loss.
        counts = jnp.broadcast_to(self.weights, z.shape) > 0
        return jnp.where(counts | self.family.is_tame(z, self.y), z, 0)

    def mean_loss(self, image: jax.Array) -> jax.Array:
        return self._mean(self.family.losses(self.inputs(image), self.y))

    def predictions(self, x: PyTree, rows: jax.Array) -> jax.Array:
        """The user's z for these rows, which run along its first axis."""
        model = cast_floats(self, flat_dtype(x))
        with full_precision():
            z = model._predictor()(ravel(x))
        z = (z if model.offset is None else z + model.offset).T
        if model.family.is_of_residual and model.targets is not None:
            z += model.targets - model.y
        return z[rows]

    def least_loss(self) -> jax.Array | None:
        """That of the saturated model, or None if it is zero for any targets."""
        least = self.family.least(self.y)
        return None if least is None else self._mean(least)

    def _mean(self, losses: jax.Array) -> jax.Array:
        if self.weights is None:
            return losses.mean()
        return jnp.sum(self.weights * losses) / self.weights.sum()

    def _zeros(self) -> PyTree:
        outputs, dtype = self.family.outputs, self.design.dtype
        coef = np.zeros((self.design.shape[1], *outputs), dtype)
        return LinearParams(coef, np.zeros(outputs, dtype)) if self.has_intercept else coef

    def _is_by_class(self) -> bool:
        return bool(self.family.outputs)

    def _first_guess(self, zeros: Any) -> PyTree:
        if not self.has_intercept:
            return zeros
        guess = zeros.intercept
        if (self.offset if self.level is None else self.rest) is None:
            weights = self.row_weights()
            guess = self.family.first_intercept(self.y, weights / weights.sum())
            guess = jnp.where(jnp.isfinite(guess), guess, 0)
        return zeros._replace(intercept=guess if self.level is None else guess - self.level)

    def _fit(self, like: PyTree) -> Loss:
        wanted: Any = (self.design.shape[1], *self.family.outputs)
        if self.has_intercept:
            wanted = LinearParams(wanted, self.family.outputs)
        found = jax.tree.map(np.shape, like)
        if found != wanted or isinstance(like, LinearParams) != self.has_intercept:
            if has_pairs(like):
                raise TypeError(
                    "`x0` is complex, but a built-in loss is real. Write the loss as a function, "
                    "such as `lambda x: jnp.sum(abs(A @ x - y) ** 2)`."
                )
            raise ValueError(
                f"`x0` has shape {found}, but this loss takes a variable of shape {wanted}. "
                "It needs no `x0` at all."
            )
        return self

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        model, centring = cast_floats(self, flat_dtype(like)), None
        predictor, design = model._predictor(), model.design
        if centres and self.has_intercept and not is_published:
            model, level = model._levelled()
            predictor, mean = centred(predictor, model._shares())
            centring = Centring(predictor, mean, level, model.family.pin_intercept)
        return Oracle(
            model._outer(),
            predictor,
            M_f=model.M_f if is_published else None,
            coordinates=Coordinates(centring=centring),
            is_proven=self.family.is_proven,
            may_be_collinear=centring is None and design.has_dominant_mean(model._shares()),
        )

    def _outer(self) -> Outer:
        return RowLosses(self)

    def row_weights(self) -> jax.Array:
        if self.weights is not None:
            return self.weights
        return jnp.ones_like(self.y if self.y.ndim == 1 else self.y[:, 0])

    def _shares(self) -> jax.Array | None:
        """The weights, with a sum of one."""
        return None if self.weights is None else self.weights / self.weights.sum()

    def _levelled(self) -> tuple["LinearModel", Scalar]:
        """The model for the intercept plus a level, which is small where both are large."""
        model, level = self._without_level(), 0 if self.level is None else self.level
        if model.family.is_of_residual and model.offset is None:
            # The target nearest to zero, so that taking it out makes none larger.
            ends = jax.lax.stop_gradient([model.y, -model.y])
            if model.weights is not None:
                counts = jax.lax.broadcast_in_dim(model.weights > 0, model.y.shape, [0])
                ends = [jnp.where(counts, end, -jnp.inf) for end in ends]
            highest, negated_lowest = maxima(*ends)
            origin = jnp.clip(0, -negated_lowest, highest)
            model.y, level = model.y - jnp.broadcast_to(origin, model.y.shape), level - origin
        return model, level

    def _require_finite_data(self) -> None:
        """The constructor did."""

    def _has_nan(self) -> Flag:
        return anywhere(~jnp.isfinite(self.y))

    def _is_invalid(self) -> jax.Array:
        faults = [~self.family.in_range(self.y), self.family.is_invalid()]
        if self.weights is not None:
            faults += [self.weights < 0, self.weights.sum() == 0]
        return anywhere(faults)


def _longest_row(design: Design, weights: jax.Array | None) -> jax.Array:
    """The largest squared norm of a row that counts."""
    norms = design.squared_row_norms()
    return (norms if weights is None else jnp.where(weights > 0, norms, 0)).max()


@dataclasses.dataclass(frozen=True, eq=False)
class RowLosses(Outer):
    """A model's mean loss as a function of z, plus ⟨tilt, x⟩ if there is a `tilt`."""

    model: LinearModel
    tilt: jax.Array | None = None

    def __call__(self, z: jax.Array, x: jax.Array) -> jax.Array:
        value = self.model.mean_loss(z)
        return value if self.tilt is None else value + self.tilt @ x

    def expand(self, z: jax.Array, x: jax.Array) -> Expansion:
        model, given = self.model, self.model._shares()
        losses, pull_back = jax.vjp(lambda z: model.family.losses(model.inputs(z), model.y), z)
        share = jnp.full_like(losses, 1 / len(model.y)) if given is None else given
        (slopes,), value = pull_back(share), jnp.sum(share * losses)
        value = value if self.tilt is None else value + self.tilt @ x
        inputs, shares = model.inputs(z), jnp.broadcast_to(share, z.shape)
        weights, coupling = model.family.curvature(inputs, model.y)
        chords = jax.tree.map(lambda a: shares * a, model.family.chords(inputs, model.y))
        return Expansion(
            value, slopes, self.tilt, Curvature(None, shares * weights, coupling, chords)
        )

    def rate(self, image: jax.Array) -> jax.Array | None:
        rate, weights = self.model.family.rate(image), self.model.weights
        return rate if weights is None or rate is None else jnp.where(weights > 0, rate, 0)


def rows_with_weight(sample_weight: Data) -> Array | None:
    return used_rows(None if sample_weight is None else as_numbers("sample_weight", sample_weight))


def _on_device(array: Array) -> jax.Array:
    return array if isinstance(array, jax.Array) else cast(jax.Array, to_device(array))
