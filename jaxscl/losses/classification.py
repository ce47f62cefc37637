"""Linear models for classes."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, Scalar
from jaxscl.backend.devices import is_traced, is_visible
from jaxscl.backend.sums import anywhere, totals
from jaxscl.data.checks import as_numbers, require_finite
from jaxscl.data.fillers import without_fillers
from jaxscl.linalg.trees import static
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Family
from jaxscl.losses.linear import LinearModel, rows_with_weight


@jax.custom_jvp
def softplus(z: jax.Array) -> jax.Array:
    """log(1 + exp(z)), with derivatives that share one exponential and stay exact in the tails."""
    return jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z)))


@jax.custom_jvp
def _sigmoid(z: jax.Array) -> jax.Array:
    tail = jnp.exp(-jnp.abs(z))
    return jnp.where(z >= 0, 1, tail) * (1 / (1 + tail))  # the division is shared with 1 − σ(z)


@jax.custom_jvp
def _complement(z: jax.Array) -> jax.Array:
    tail = jnp.exp(-jnp.abs(z))
    return jnp.where(z >= 0, tail, 1) * (1 / (1 + tail))


_complement.defjvps(lambda dz, value, z: -value * _sigmoid(z) * dz)
softplus.defjvps(lambda dz, _, z: _sigmoid(z) * dz)
_sigmoid.defjvps(lambda dz, value, z: value * _complement(z) * dz)


def _has_signs(y: Array) -> jax.Array | np.bool_:
    return anywhere(y == -1) if is_traced(y) else (y == -1).any()


class Logistic(Family):
    has_classes = True
    targets = "labels 0/1 or ±1, or proportions from 0 to 1"
    remedy = "Convert two classes with `y == positive_class`, or use `multinomial` for more."

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return softplus(jnp.where(y > 0, -z, z))

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.log(
            jnp.divide(*totals(jnp.where(y > 0, weights, 0), jnp.where(y > 0, 0, weights)))
        )

    def in_range(self, y: Array) -> Array:
        return (y == 1) | (y == -1) | ((y == 0) & ~_has_signs(y))


class Binomial(Logistic):
    """For proportions, and for traced numbers, which may be either those or labels."""

    has_classes = False

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        share = jnp.where(y >= 0, y, 0)
        against = jnp.where(share > 0.5, -z, z)  # the commoner outcome, so that nothing cancels
        return softplus(against) - jnp.where(share > 0.5, 1 - share, share) * against

    def least(self, y: jax.Array) -> jax.Array:
        share = jnp.where(y >= 0, y, 0)
        return jax.scipy.special.entr(share) + jax.scipy.special.entr(1 - share)

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        share = jnp.where(y >= 0, y, 0)
        return jnp.log(jnp.divide(*totals(weights * share, weights * (1 - share))))

    def in_range(self, y: Array) -> Array:
        return (y == 1) | (y == -1) | ((y >= 0) & (y <= 1) & ~_has_signs(y))


def logistic(
    X: Data, y: Data, *, intercept: bool = False, sample_weight: Data = None, offset: Data = None
) -> Loss:
    """Logistic regression: the weighted mean of log(1 + exp(∓z)), z = X·coef + intercept + offset.

    Args:
        X: The N × p data.
        y: N labels, 0/1 or ±1, or proportions from 0 to 1. For binomial counts, pass successes
            over trials, and the trials as `sample_weight`.
        intercept: Whether to fit one. The variable is then `LinearParams(coef, intercept)`.
        sample_weight: N weights. An integer weight is the same as a repeated row.
        offset: N numbers that are added to z.

    >>> loss = jaxscl.losses.logistic([[1.0], [2.0], [-1.0]], [1, 0, 0])
    >>> print(f"{loss.M_f} {loss(jnp.zeros(1)):.3f}")
    2.0 0.693
    """
    # A filler must not make labels look like proportions.
    y = without_fillers(as_numbers("y", y), rows_with_weight(sample_weight), stand_in=1)
    has_shares = y.dtype.kind not in "biu"
    if has_shares and is_visible(y):
        has_shares = bool(np.any((np.asarray(y) > 0) & (np.asarray(y) < 1)))
    return LinearModel(
        Binomial() if has_shares else Logistic(), X, y, intercept, sample_weight, offset
    )


class Multinomial(Family):
    num_classes: int = static()
    reference_class: bool = static()

    has_classes = True
    targets = "labels 0, 1, …, K − 1"
    remedy = "Convert others with `np.unique(y, return_inverse=True)[1]`."

    def constant(self) -> Scalar | None:
        return math.sqrt(2)  # φ''' is at most the range of u times φ'', and that is at most √2 ‖u‖

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self.num_classes - self.reference_class,)

    def _is_label(self, y: jax.Array) -> jax.Array:
        return y[None] == jnp.arange(self.num_classes, dtype=y.dtype)[:, None]

    def _all_classes(self, z: jax.Array) -> jax.Array:
        return jnp.pad(z, ((0, 1), (0, 0))) if self.reference_class else z

    def losses(self, z: jax.Array, y: jax.Array) -> jax.Array:
        z, is_label = self._all_classes(z), self._is_label(y)
        z = z - jax.lax.stop_gradient(z.max(axis=0, keepdims=True))
        own = jnp.where(is_label, z, 0).sum(axis=0)
        others = jnp.where(is_label, 0, jnp.exp(z)).sum(axis=0)
        # Where the label is nearly certain, 1 + others would round away the loss and its slope.
        leads = own > -1
        ahead = jnp.log1p(others * jnp.exp(-jnp.where(leads, own, 0)))
        return jnp.where(leads, ahead, jnp.log(others + jnp.exp(own)) - own)

    def curvature(self, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        probabilities = jax.nn.softmax(self._all_classes(z), axis=0)[: len(z)]
        return probabilities, probabilities

    def rate(self, u: jax.Array) -> jax.Array:
        return jnp.ptp(self._all_classes(u), axis=0)

    def first_intercept(self, y: jax.Array, weights: jax.Array) -> jax.Array:
        logs = jnp.log(jnp.where(self._is_label(y), weights[None], 0).sum(axis=1))
        return (logs - logs[-1])[: self.outputs[0]]

    def conjugate(self, slopes: jax.Array, y: jax.Array) -> jax.Array:
        shares = slopes + self._is_label(y)[: len(slopes)].astype(y.dtype)
        if self.reference_class:
            shares = jnp.vstack([shares, 1 - shares.sum(axis=0)])
        return -jax.scipy.special.entr(jnp.maximum(shares, 0)).sum(axis=0)

    def pin_intercept(self, intercept: jax.Array) -> jax.Array:
        return intercept if self.reference_class else intercept - intercept.mean()

    def in_range(self, y: Array) -> Array:
        return (y >= 0) & (y < self.num_classes) & (y % 1 == 0)


def multinomial(
    X: Data,
    y: Data,
    *,
    intercept: bool = False,
    sample_weight: Data = None,
    offset: Data = None,
    num_classes: int | None = None,
    reference_class: bool = False,
) -> Loss:
    """Multinomial regression: the weighted mean of log Σₖ exp(zₖ) − z_y, for labels 0, …, K − 1.

    The coefficients have shape (p, K). With `reference_class=True` the last class has z = 0 and
    they have shape (p, K − 1). `num_classes` is K; it is needed where `y` is traced. `offset` has
    a column for each column of the coefficients. The other arguments are those of `logistic`.

    >>> loss = jaxscl.losses.multinomial([[1.0], [2.0], [-1.0]], [0, 1, 2])
    >>> print(f"{loss(jnp.zeros((1, 3))):.3f}")
    1.099
    """
    y = as_numbers("y", y)
    if num_classes is None:
        if is_traced(y):
            raise TypeError("`y` is traced, so its classes cannot be counted. Pass `num_classes=`.")
        labels, used = np.asarray(y).ravel(), rows_with_weight(sample_weight)
        if isinstance(used, np.ndarray) and used.shape == labels.shape:
            # A row with no weight may still name a class, if that leaves no gap.
            labels = labels[used | np.isin(labels, np.arange(len(np.unique(labels))))]
        require_finite("y", labels)
        present = np.unique(labels)
        num_classes = max(int(present.max(initial=0)) + 1, 2)
        if (
            1 < len(present) < num_classes
            and Multinomial(num_classes, False).in_range(present).all()
        ):
            raise ValueError(
                f"`y` must be {Multinomial.targets}, but it holds only {len(present)} of the "
                f"labels up to {num_classes - 1}. {Multinomial.remedy} To keep classes that have "
                "no rows, pass `num_classes=`."
            )
    if not isinstance(num_classes, int | np.integer) or num_classes < 2:
        raise ValueError(f"`num_classes` must be an integer from 2 up, but it is {num_classes!r}.")
    family = Multinomial(int(num_classes), bool(reference_class))
    return LinearModel(family, X, y, intercept, sample_weight, offset)
