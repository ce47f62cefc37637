"""Cox's proportional hazards model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, Flag, PyTree, Scalar
from jaxscl.backend.devices import is_traced
from jaxscl.data.checks import as_numbers, as_ranks, require, require_shape
from jaxscl.data.convert import as_design
from jaxscl.data.fillers import without_fillers
from jaxscl.linalg.trees import static
from jaxscl.losses.base import Loss
from jaxscl.losses.family import Family
from jaxscl.losses.linear import LinearModel, RowLosses, rows_with_weight
from jaxscl.losses.risk_sets import RiskSets, capped_exp, risk_sets
from jaxscl.oracles.hessian import Curvature
from jaxscl.oracles.oracle import Oracle
from jaxscl.oracles.outer import Expansion, Outer


class Cox(Family):
    """Its targets are the events. The loss is no sum over rows, so `CoxModel` computes it."""

    is_efron: bool = static()
    has_blocks: bool = static()  # strata or late entry

    def constant(self) -> Scalar | None:
        return 2.0  # each term is a log-sum-exp, whose φ''' is at most the range of u times φ''

    def rate(self, u: jax.Array) -> jax.Array:
        return u - u.min()

    def in_range(self, y: Array) -> Array:
        return (y == 0) | (y == 1)


class CoxModel(LinearModel):
    _leaves = (*LinearModel._leaves, "risk", "has_bad_times")

    family: Cox
    risk: RiskSets
    has_bad_times: Flag

    def mean_loss(self, image: jax.Array) -> jax.Array:
        return self._as_function()(image)

    def _by_event(self) -> tuple[jax.Array, jax.Array, Scalar]:
        """Each row's weight as an event, that of its logarithm, and the share of its ties gone."""
        risk, deaths = self.risk, self.row_weights() * self.y
        if not self.family.is_efron:
            return deaths, deaths, 0
        # The k-th of n tied events sees k / n of them gone, and has their mean weight.
        counts = deaths > 0
        num_tied = jnp.maximum(risk.among_ties(counts.astype(deaths.dtype)), 1)
        gone = risk.ranks(counts.astype(jnp.int32)).astype(deaths.dtype) / num_tied
        shares = jnp.where(counts, risk.among_ties(deaths) / num_tied, deaths)
        return deaths, shares, jnp.where(counts, gone, 0)

    def _as_function(self) -> Callable[[jax.Array], jax.Array]:
        """`mean_loss`, with what rests only on the weights worked out."""
        risk, weights, (deaths, shares, gone) = self.risk, self.row_weights(), self._by_event()

        def loss(image: jax.Array) -> jax.Array:
            z = self.inputs(image)
            top, total = risk.sums(z, weights)
            counts = (deaths > 0) | (self.y > 0) & (total > 0)
            lead = jnp.where(counts, z - top, 0)
            if self.family.is_efron:
                total -= gone * risk.among_ties(deaths * capped_exp(lead))
            terms = shares * jnp.log(jnp.where(counts, total, 1)) - deaths * lead
            return terms.sum() / weights.sum()

        return loss

    def least_loss(self) -> jax.Array:
        """Where each time's events have the same z, far above that of the others at risk."""
        deaths, shares, gone = self._by_event()
        total = jnp.where(deaths > 0, self.risk.among_ties(deaths) * (1 - gone), 1)
        return jnp.sum(shares * jnp.log(total)) / self.row_weights().sum()

    def says_nothing(self) -> jax.Array:
        """Whether no event has another row at risk beside it, so that the loss is a constant."""
        counts = (self.row_weights() > 0).astype(self.y.dtype)
        num_at_risk = self.risk.sums(jnp.zeros_like(counts), counts)[1]
        return jnp.all(counts * self.y * num_at_risk < 2)

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        # With blocks, a column may vary far less within a risk set than over all rows.
        oracle = super()._oracle(like, centres, is_published)
        return dataclasses.replace(oracle, may_be_collinear=self.family.has_blocks)

    def _outer(self) -> Outer:
        weights = self.row_weights()
        return _PartialLikelihood(self, None, self._as_function(), weights * self.y / weights.sum())

    def _is_invalid(self) -> jax.Array:
        return (
            super()._is_invalid() | self.has_bad_times | ~jnp.any(self.row_weights() * self.y > 0)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _PartialLikelihood(RowLosses):
    """Products with its Hessian are exact. Each row's expected events bound that Hessian."""

    loss: Any = None
    deaths: Any = None

    def expand(self, z: jax.Array, x: jax.Array) -> Expansion:
        def gradients(z: jax.Array, _: None) -> tuple[PyTree, jax.Array]:
            value, slopes = jax.value_and_grad(self.loss)(z)
            return (slopes, None), value

        (slopes, _), bend, value = jax.linearize(gradients, z, None, has_aux=True)
        return Expansion(value, slopes, None, Curvature(bend, jnp.maximum(slopes + self.deaths, 0)))


def cox(
    X: Data,
    time: Data,
    event: Data,
    *,
    ties: str = "efron",
    entry: Data = None,
    strata: Data = None,
    sample_weight: Data = None,
    offset: Data = None,
) -> Loss:
    """Cox regression: minus the log partial likelihood of z = X·coef + offset, over Σ weights.

    Args:
        X: The N × p data.
        time: When each row had its event or was censored.
        event: 1 for an event, and 0 if censored.
        ties: "efron" or "breslow".
        entry: When each row came under observation. It is at risk on (entry, time], so a subject
            whose covariates change has a row for each spell.
        strata: A label for each row. Each stratum has its own baseline hazard.
        sample_weight: N weights. An integer weight is the same as a repeated row, except that
            with "efron" the repeats of an event do not count as ties.
        offset: N numbers that are added to z.

    >>> loss = jaxscl.losses.cox([[1.0], [0.0], [1.0]], [1, 2, 3], [1, 1, 0])
    >>> print(jaxscl.minimize(loss).x.round(3))
    [-0.347]
    """
    if ties not in ("efron", "breslow"):
        raise ValueError(f'`ties` must be "efron" or "breslow", but it is {ties!r}.')
    used = rows_with_weight(sample_weight)
    design = as_design("X", X, used)
    if isinstance(used, np.ndarray):  # times are only ranked, so their size never does harm
        time, event, entry = (
            values if values is None else without_fillers(as_numbers(name, values), used)
            for name, values in {"time": time, "event": event, "entry": entry}.items()
        )
    size, family = design.shape[0], Cox(ties == "efron", entry is not None or strata is not None)
    event = _per_row("event", as_numbers("event", event), size)
    require("event", event, family.in_range, "0 or 1", "Pass `status == code_of_the_event`.")
    # The loss is the same with any intercept, so the columns and the offset can be centred.
    model: Any = CoxModel(family, design, event, True, sample_weight, offset)
    model.risk, model.has_bad_times = _risk_sets(time, entry, strata, size)
    model.targets = jnp.column_stack([jnp.asarray(as_numbers("time", time), design.dtype), model.y])
    model = model._centred()
    model.has_intercept = False
    if not is_traced(event) and not np.asarray(event).any():
        raise ValueError(
            "`event` holds no event with any weight. Pass 1 for each row that had one."
        )
    return model


def _per_row(name: str, array: Array, size: int) -> Array:
    array = array[:, 0] if array.shape == (size, 1) else array
    require_shape(name, array, (size,), "an entry for each row of `X`")
    return array


def _risk_sets(time: Data, entry: Data, strata: Any, size: int) -> tuple[RiskSets, jax.Array]:
    """The risk sets, and whether times that could not be seen are out of range."""
    named = {"time": time} if entry is None else {"time": time, "entry": entry}
    times = [_per_row(name, as_numbers(name, value), size) for name, value in named.items()]
    for name, value in zip(named, times, strict=True):
        remedy = "Measure it from the start of follow-up."
        require(name, value, lambda t: (t >= 0) & (t < np.inf), "finite and zero or more", remedy)
    stacked: Array
    if is_traced(times):
        stacked = jax.lax.stop_gradient(jnp.stack(times).astype(float))
        is_bad = ~(
            jnp.all((stacked >= 0) & (stacked < jnp.inf)) & jnp.all(stacked[1:] < stacked[:1])
        )
    else:  # as ranks, times that are close stay apart in float32
        if entry is not None:
            remedy = "A row is at risk on (entry, time]: drop those that never are."
            require("entry", times[1], lambda t: t < np.asarray(times[0]), "below `time`", remedy)
        stacked, is_bad = as_ranks("time", np.stack(times)), jnp.array(False)
    strata = np.zeros(size, np.int32) if strata is None else as_ranks("strata", strata)
    strata = _per_row("strata", strata, size)
    return risk_sets(stacked[0], None if entry is None else stacked[1], strata), is_bad
