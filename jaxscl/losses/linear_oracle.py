"""A linear model's answers to the solver. It keeps z = Ax, so a step takes two passes over A.

With several outputs, z has shape (K, N) while the coefficients have shape (p, K).
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxscl.linalg.batching import when
from jaxscl.linalg.cg import Product
from jaxscl.linalg.design import Design
from jaxscl.linalg.diagonal import INDEFINITE_POWER, Diagonal
from jaxscl.linalg.loops import anywhere, maxima, survey
from jaxscl.linalg.trees import static
from jaxscl.losses.oracle import Line, Oracle, Point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Predictor:
    """The linear map A to z from the flat variable: coefficients, intercept, and any others."""

    design: Design
    outputs: tuple[int, ...] = static()
    has_intercept: bool = static()
    num_others: int = static(default=0)  # coordinates that z does not depend on
    scales: jax.Array | None = None  # a factor for each coordinate

    def split(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        coef = x[: len(x) - self.num_others].reshape(-1, *self.outputs)
        return coef[: self.design.shape[1]], coef[-1]

    def join(self, by_feature: jax.Array, by_row: jax.Array) -> jax.Array:
        """A flat vector from a figure for each feature, and for the intercept a sum over rows."""
        flat = by_feature.T.ravel()
        flat = jnp.append(flat, by_row.sum(axis=-1)) if self.has_intercept else flat
        return jnp.pad(flat, (0, self.num_others)) if self.num_others else flat

    def scaled(self, x: jax.Array) -> jax.Array:
        return x if self.scales is None else self.scales * x

    def __call__(self, x: jax.Array) -> jax.Array:
        coef, intercept = self.split(self.scaled(x))
        z = self.design.times(coef.T)
        return z + intercept[..., None] if self.has_intercept else z

    def transposed(self, rows: jax.Array) -> jax.Array:
        return self.scaled(self.join(self.design.transposed_times(rows), rows))

    def squares(self, weights: jax.Array) -> jax.Array:
        """The diagonal of Aᵀ·diag(weights)·A."""
        return self.scaled(self.scaled(self.join(self.design.weighted_squares(weights), weights)))

    def gram(self, weights: jax.Array) -> jax.Array:
        """Roughly Aᵀ·diag(weights)·A, for one output."""
        size = self.design.shape[1] + self.has_intercept
        gram = self.design.gram(weights)[:size, :size]
        gram = jnp.pad(gram, (0, self.num_others)) if self.num_others else gram
        return gram if self.scales is None else gram * jnp.outer(self.scales, self.scales)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearHessian:
    """AᵀBA, where B has the block diag(weights) − weights·couplingᵀ for each row."""

    predictor: Predictor
    weights: Any
    coupling: jax.Array | None
    chords: jax.Array | None = None  # see `Family.chords`

    def __call__(self, d: jax.Array) -> jax.Array:
        return self.predictor.transposed(self.by_row(self.predictor(d)))

    def by_row(self, image: jax.Array) -> jax.Array:
        if self.coupling is not None:
            image = image - jnp.sum(self.coupling * image, axis=0, keepdims=True)
        return self.weights * image

    def row_diagonal(self) -> jax.Array:
        return self.weights if self.coupling is None else self.weights * (1 - self.coupling)

    def diagonal(self) -> jax.Array:
        return self.predictor.squares(self.row_diagonal())

    def among_outputs(self) -> tuple[jax.Array, jax.Array]:
        """The diagonal of each row's block, and off its own diagonal the sum of the blocks."""
        coupling = jnp.zeros_like(self.weights) if self.coupling is None else self.coupling
        return self.row_diagonal(), -jnp.inner(self.weights, coupling)

    def formed(self) -> tuple[Product, jax.Array]:
        """The product by way of a Gram matrix, and its diagonal."""
        matrix = self.predictor.gram(self.weights)
        return matrix.__matmul__, jnp.diag(matrix)

    def smoothed(self, amount: jax.Array) -> "LinearHessian":
        """The Hessian with `amount` of the chords, or of uniform probabilities, mixed in."""
        if self.chords is not None:
            weights = self.weights + jnp.minimum(amount, 1) * (self.chords - self.weights)
            return LinearHessian(self.predictor, weights, None)
        if self.coupling is None:
            return self
        weights = self.weights + amount * self.weights.mean(axis=0, keepdims=True)
        coupling = self.coupling + amount * self.coupling.mean(axis=0, keepdims=True)
        total = 1 + amount * self.coupling.sum(axis=0, keepdims=True)
        return LinearHessian(self.predictor, weights, coupling / total)

    def restricted(self, design: Design, index: jax.Array) -> Self:
        """The Hessian on the coordinates `index`, whose columns are `design`."""
        scales = None if self.predictor.scales is None else self.predictor.scales[index]
        predictor = dataclasses.replace(self.predictor, design=design, scales=scales)
        return dataclasses.replace(self, predictor=predictor)


class LinearOracle(Oracle):
    """For a `LinearModel`'s loss, plus ⟨tilt, x⟩ if there is a `tilt`."""

    def __init__(
        self, model: Any, like: Any, centres: bool, is_published: bool, tilt: Any = None
    ) -> None:
        super().__init__(self._value, model.M_f if is_published else None, like)
        self.model, self.tilt, self.has_constant = model, tilt, True
        weights = model.weights
        self.weights = None if weights is None else weights / weights.sum()
        # The intercept is solved for at the columns' mean, where it is free of the coefficients.
        design, self.mean = model.design, None
        if centres and model.has_intercept and not is_published:
            design, self.mean = design.centred(self.weights)
        self.predictor = Predictor(design, model.family.outputs, model.has_intercept)
        self.is_proven = model.family.is_proven
        self.may_be_collinear = self.mean is None and anywhere(
            design.shift**2 * design.shape[0] > 100 * design.squares
        )

    def flatten(self, x: Any) -> jax.Array:
        if self.mean is not None:
            x = x._replace(intercept=x.intercept + self.mean @ x.coef)
        return super().flatten(x)

    def unflatten(self, flat: jax.Array) -> Any:
        x = super().unflatten(flat)
        if self.mean is None:
            return x
        intercept = self.model.family.pin_intercept(x.intercept - self.mean @ x.coef)
        return x._replace(intercept=intercept.astype(x.intercept.dtype))

    def _value(self, x: jax.Array) -> jax.Array:
        value = self.model.mean_loss(self.predictor(x))
        return value if self.tilt is None else value + self.tilt @ x

    def at(self, x: jax.Array) -> tuple[Point, LinearHessian]:
        return self._with_image(x, self.predictor(x))

    def start(self, x0: jax.Array, feasible: jax.Array) -> tuple[Point, LinearHessian, Line]:
        image, zero = self._image(feasible), jnp.zeros((), x0.dtype)
        return *self._with_image(feasible, image), Line(zero, zero, jnp.zeros_like(image))

    def moved(
        self, point: Point, line: Line, step_size: jax.Array, x: jax.Array
    ) -> tuple[Point, LinearHessian]:
        return self._with_image(x, point.cache + step_size * line.cache)

    def revisit(self, point: Point, is_stale: jax.Array) -> tuple[Point, LinearHessian]:
        point = when(is_stale, lambda: self.at(point.x)[0], point)
        return point, self._with_image(point.x, point.cache)[1]

    def _image(self, x: jax.Array) -> jax.Array:
        """Ax, with no pass over the data if only the intercept is set."""
        predictor = self.predictor
        coef, intercept = predictor.split(x)
        level = intercept if predictor.has_intercept else jnp.zeros_like(intercept)
        flat = jnp.broadcast_to(level[..., None], (*predictor.outputs, predictor.design.shape[0]))
        return when(anywhere(coef != 0), lambda: predictor(x), flat)

    def _with_image(self, x: jax.Array, image: jax.Array) -> tuple[Point, LinearHessian]:
        value, slopes = jax.value_and_grad(self.model.mean_loss)(image)
        z, family = self.model.inputs(image), self.model.family
        weights, coupling = family.curvature(z, self.model.y)
        shares = 1 / len(self.model.y) if self.weights is None else self._rows(self.weights)
        chords = jax.tree.map(lambda chords: shares * chords, family.chords(z, self.model.y))
        grad = self.predictor.transposed(slopes)
        if self.tilt is not None:
            value, grad = value + self.tilt @ x, grad + self.tilt
        hessian = LinearHessian(self.predictor, shares * weights, coupling, chords)
        return Point(x, value, grad, image), hessian

    def _rows(self, vector: jax.Array) -> jax.Array:
        return vector.reshape(*[1] * len(self.predictor.outputs), -1)

    def along(self, point: Point, hessian: Any, d: jax.Array, known: Line | None = None) -> Line:
        image = self.predictor(d) if known is None or known.cache is None else known.cache
        reach = self.model.family.reach(image)  # far below M_f‖d‖, and free of the columns' units
        reach = reach if self.weights is None else jnp.where(self.weights > 0, reach, 0)
        by_row = (image * hessian.by_row(image)).reshape(-1, len(reach)).sum(axis=0)
        curvature, reach = survey([by_row], [reach])
        return Line(curvature, reach if self.M_f is None else self.M_f * jnp.linalg.norm(d), image)

    def _can_guess_diagonal(self) -> bool:
        """Whether a warm start may take its rows as alike too, and leave the rest to the audit."""
        is_plain = self.is_proven and self.weights is None and not self.model.family.is_quadratic
        return is_plain and not self.predictor.design.is_dense

    def diagonal(self, point: Point, hessian: Any, previous: jax.Array | None) -> Diagonal:
        rows = hessian.row_diagonal()
        if previous is None:  # at a start from zero all rows are alike, and no pass is needed
            first = (
                rows.mean(axis=-1, keepdims=True) if self._can_guess_diagonal() else rows[..., :1]
            )
            norms = self.predictor.design.squared_column_norms()
            alike = self.predictor.join(
                jnp.tensordot(first[..., 0], norms, 0), first * rows.shape[-1]
            )
            is_exact = not self._can_guess_diagonal()
            entries = when(anywhere(rows != first), hessian.diagonal, alike) if is_exact else alike
        else:
            entries = hessian.diagonal()
        if self.is_proven:
            return Diagonal(entries, jnp.array(False), jnp.int32(0))
        return checked_diagonal(entries, rows)


def checked_diagonal(entries: jax.Array, *sources: jax.Array) -> Diagonal:
    """An exact diagonal. A negative entry counts if the curvatures that it came from have one."""
    margin = jnp.finfo(entries.dtype).eps ** INDEFINITE_POWER
    extremes = [maxima(-source.ravel(), jnp.abs(source).ravel()) for source in sources]
    has_cause = anywhere([lowest > margin * largest for lowest, largest in extremes])
    return Diagonal(entries, has_cause & anywhere(entries < 0), jnp.int32(0))
