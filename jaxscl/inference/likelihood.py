"""A loss as a negative log-likelihood: a sum over rows, each of which can gain weight."""

import copy
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from jaxscl._types import Flag, PyTree, Scalar
from jaxscl.linalg.diagonal import scattered
from jaxscl.linalg.trees import ravel, unraveller
from jaxscl.losses.base import Fitted
from jaxscl.losses.classification import Binomial
from jaxscl.losses.family import Responses
from jaxscl.losses.linear import LinearModel, RowLosses
from jaxscl.losses.structured import structure_of
from jaxscl.oracles.outer import off_zero
from jaxscl.oracles.predictor import Predictor
from jaxscl.structure.row_sums import RowSums

Total = Callable[[jax.Array, jax.Array], jax.Array]  # of a point, and a factor for each row


class Likelihood(NamedTuple):
    point: jax.Array  # flat, and about the columns' mean where that is known
    observed: Total
    expected: Total  # whose Hessian is Fisher's information
    counts: jax.Array  # the observations that each row stands for
    dispersion: Scalar  # one number, or one for each coordinate
    uncentred: Callable[[jax.Array], jax.Array]  # a direction in the user's coordinates
    has_scale: Flag = True  # whether it is known how the loss stands to the log-likelihood


def of_model(loss: LinearModel, x: PyTree) -> Likelihood:
    oracle = loss._oracle(x, True, False)
    model, point = cast(RowLosses, oracle.h).model, oracle.coordinates.from_user(ravel(x))
    predictor = cast(Predictor, oracle.predictor)
    weights, z = model.row_weights(), model.inputs(predictor(point))
    # Only whole numbers can be repeats, and the trials behind a proportion are none.
    are_repeats = jnp.all(weights % 1 == 0)
    if isinstance(model.family, Binomial):
        are_repeats &= jnp.all(model.y % 1 == 0)
    counts = jnp.where(are_repeats, weights, weights > 0)

    def total(targets: jax.Array) -> Total:
        def at(point: jax.Array, factors: jax.Array) -> jax.Array:
            part = copy.copy(model)
            part.y, part.weights = targets, weights * factors
            return part.mean_loss(predictor(point)) * part.weights.sum()

        return at

    family, dispersion = model.family, jnp.ones((), point.dtype)
    single = family.single if isinstance(family, Responses) else family
    means = single.expected_targets(z.T, model.y)
    if single.has_dispersion:
        squares = jnp.vectorize(lambda z, y: single.pearson(z, y, weights), signature="(n),(n)->()")
        sums = squares(z, model.y.T).ravel()  # for each response
        each = len(point) // len(sums)
        dispersion = jnp.tile(sums / jnp.maximum(counts.sum() - each, 1), each)
    uncentred = oracle.coordinates.uncentred
    return Likelihood(point, total(model.y), total(means), counts, dispersion, uncentred)


def row_sums(loss: Fitted) -> RowSums:
    return RowSums(structure_of(loss).program)


def of_function(loss: Fitted, x: PyTree) -> Likelihood:
    rows, point = row_sums(loss), off_zero(ravel(x))
    ones, zeros = jnp.ones(rows.count, point.dtype), [jnp.zeros((), point.dtype)] * len(rows.sums)

    def written(point: jax.Array, factors: jax.Array, added: list[jax.Array] = zeros) -> jax.Array:
        leaves = jax.tree.leaves(unraveller(x)(point))
        return rows.weighted(leaves, loss.data, factors, added).astype(point.dtype)

    def along_a_line(factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        direction = (scattered(point),)
        return jax.jvp(
            lambda at: jax.jvp(lambda at: written(at, factors), (at,), direction)[1],
            (point,),
            direction,
        )

    slopes, bends = jax.jacrev(along_a_line)(ones)
    counts = ((slopes != 0) | (bends != 0)).astype(point.dtype)  # the loss may mask some rows
    if structure_of(loss).is_quadratic:  # then slope² / bend is a squared residual on any line
        squares = jnp.where(bends > 0, slopes * slopes / jnp.where(bends > 0, bends, 1), 0)
        dispersion = squares.sum() / jnp.maximum(counts.sum() - len(point), 1)
        has_scale = jnp.array(True)
    else:  # a mean has a dispersion of 1 / N
        factors = jnp.abs(jnp.stack(jax.grad(written, 2)(point, ones, zeros)))
        curved = [i for i, op in enumerate(rows.sums) if op.outputs[0].degree > 1]
        main = curved[0] if curved else 0
        op = list(rows.sums)[main]
        factor = factors[main] / op.outputs[0].size
        divisors = jnp.stack([ones[0], ones.sum(), counts.sum(), op.inputs[0].size * ones[0]])
        dispersion, has_scale = factor, jnp.isclose(factor * divisors, 1, rtol=1e-3).any()
    return Likelihood(point, written, written, counts, dispersion, lambda d: d, has_scale)
