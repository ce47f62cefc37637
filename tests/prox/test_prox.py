"""Penalties, alone and laid over pytrees."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscl import LinearParams, losses, prox
from jaxscl.prox.layout import lay_out
from tests.penalty_cases import PENALTY_CASES
from tests.problems import cvxpy_minimum, finite_differences

V = np.array([3.0, -0.5, 0.25, -2.0])


def test_l1_weights_may_be_zero_or_infinite():
    penalty = prox.l1([1, 0, 1, np.inf])
    np.testing.assert_array_equal(penalty.prox(V, [2, 1, 1, 0]), [1, -0.5, 0, 0])
    assert penalty(V * [1, 1, 1, 0]) == 3.25
    assert penalty(V) == np.inf


def test_l1_plus_box():
    penalty = prox.l1(1.0) + prox.box(-0.5, [1, 1, 1, 1]) + prox.l1(0.25)
    np.testing.assert_array_equal(penalty.prox(V), [1, 0, 0, -0.5])
    assert penalty(V) == np.inf
    assert penalty(V / 4) == pytest.approx(1.25 * np.abs(V).sum() / 4)
    with pytest.raises(ValueError, match="The box is empty"):
        (prox.nonnegative() + prox.box(-2, -1)).prox(V)


def test_strengths_may_match_a_pytree():
    result = prox.l1({"a": 1.0, "b": V**2}).prox({"a": V, "b": V})
    np.testing.assert_array_equal(result["a"], [2, 0, 0, -1])
    np.testing.assert_array_equal(result["b"], [0, -0.25, 0.1875, 0])


def test_a_bare_penalty_leaves_the_intercept_alone():
    assert prox.l1(1.0)(LinearParams(V, 5.0)) == 5.75
    assert prox.l1(1.0).prox(LinearParams(V, 5.0)).intercept == 5


def test_custom():
    bare = prox.custom(lambda v, step: v / (1 + step))
    np.testing.assert_allclose(bare.prox(V, 3.0), V / 4)
    with pytest.raises(TypeError, match="no value"):
        bare(V)
    with pytest.raises(ValueError, match="not separable"):
        bare.prox(V, np.ones(4))
    full = prox.custom(lambda v, step: v / (1 + step), lambda x: jnp.sum(x**2) / 2, separable=True)
    np.testing.assert_allclose(full.prox(V, V**2), V / (1 + V**2))
    assert full(V) == V @ V / 2


every_case = pytest.mark.parametrize("name", PENALTY_CASES)


def test_every_exported_penalty_has_a_case():
    # The first two are in test_nonconvex.py, and the last needs a square, as below.
    assert set(prox.__all__) <= {*PENALTY_CASES, "mcp", "scad", "psd"}


def prox_and_value(name, v, parameters, step):
    penalty = PENALTY_CASES[name].build(parameters)
    x = penalty.prox(v, step)
    return x, penalty(x)


@every_case
def test_prox_and_value_match_cvxpy(name):
    case, rng = PENALTY_CASES[name], np.random.default_rng(1)
    compiled = jax.jit(functools.partial(prox_and_value, name))
    v = rng.normal(size=case.shape)
    for point, step in [(v, 0.7), (np.round(2 * v), 2.0)]:
        x, value = compiled(point, case.parameters, step)
        z = cp.Variable(case.shape)
        penalty, constraints = case.cvxpy(z)
        cvxpy_minimum(step * penalty + cp.sum_squares(z - point) / 2, constraints)
        np.testing.assert_allclose(x, z.value, atol=2e-5)
        z.value = np.asarray(x)
        assert value == pytest.approx(penalty.value, abs=1e-10)
    tiny, huge = compiled(v, case.parameters, 1e-230), compiled(1e12 * v, case.parameters, 1e12)
    assert np.isfinite([tiny[1], huge[1]]).all()
    if not constraints:
        np.testing.assert_allclose(tiny[0], v, rtol=1e-14)
    if not constraints and "ridge" not in name and name != "elastic_net":
        # The prox of a norm scales with v and the step.
        small = compiled(1e-230 * v, case.parameters, 1e-230)[0]
        np.testing.assert_allclose(1e230 * small, huge[0] / 1e12, atol=1e-13)


def check_derivatives(function, at):
    """The first and second derivatives, in both modes, along a random direction."""
    rng = np.random.default_rng(2)
    d, w = rng.normal(size=at.shape), rng.normal(size=jax.eval_shape(function, at).shape)

    @jax.jit
    def derivatives(z):
        scalar = jax.value_and_grad(lambda z: jnp.sum(w * function(z)))
        return jax.jvp(scalar, (z,), (d,))

    (_, grad), (slope, curvature) = derivatives(at)
    ahead, behind = derivatives(at + 1e-6 * d)[0], derivatives(at - 1e-6 * d)[0]
    np.testing.assert_allclose([slope, grad @ d], (ahead[0] - behind[0]) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(curvature, (ahead[1] - behind[1]) / 2e-6, atol=1e-6)


@every_case
def test_derivatives_match_finite_differences(name):
    case = PENALTY_CASES[name]

    def function(z):
        return jnp.append(*prox_and_value(name, z[:12].reshape(case.shape), z[12:], 1.0))

    check_derivatives(
        function, np.append(np.random.default_rng(3).normal(size=12), case.parameters)
    )


@pytest.mark.parametrize("sizes", [(2, 2, 0), (2, 0, 0), (0, 0, 0)])
def test_nuclear_derivatives_at_repeated_and_zero_singular_values(sizes):
    def function(z):
        penalty = prox.nuclear(z[12])
        x = penalty.prox(z[:12].reshape(3, 4))
        return jnp.append(x, penalty(x))

    check_derivatives(function, np.append(np.diag(sizes) @ np.eye(3, 4), 0.5))


def test_group_weights_may_be_zero_or_infinite_and_a_group_zero():
    penalty = prox.group_lasso(1.0, list("bbac"), weights=[0, 1, np.inf])
    np.testing.assert_array_equal(penalty.prox(V * [0, 0, 1, 1]), [0, 0, 0.25, 0])
    check_derivatives(lambda v: jnp.append(penalty.prox(v), penalty(penalty.prox(v))), np.zeros(4))


@every_case
@pytest.mark.slow
def test_float32_under_vmap_and_strict_promotion(name):
    case = PENALTY_CASES[name]
    v = np.random.default_rng(1).normal(size=(2, *case.shape)).astype(np.float32)
    parameters = np.stack([case.parameters, 0.9 * case.parameters]).astype(np.float32)
    batched = jax.jit(jax.vmap(lambda v, p: prox_and_value(name, v, p, 0.7)))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        x, value = batched(v, parameters)
    assert x.dtype == value.dtype == np.float32
    single = jax.jit(functools.partial(prox_and_value, name))
    expected = single(v[1].astype(float), 0.9 * case.parameters, 0.7)
    np.testing.assert_allclose(np.append(x[1], value[1]), np.append(*expected), atol=1e-5)


def test_total_variation_is_optimal_on_long_inputs_with_ties():
    v = np.round(np.random.default_rng(0).normal(size=2000).cumsum())
    compiled = jax.jit(lambda strength: prox.total_variation(strength).prox(v))
    for strength in (1e-3, 0.5, 1.0, 30.0, 1e12):
        x = np.asarray(compiled(strength))
        dual, jumps = np.cumsum(x - v), np.sign(np.diff(x))
        assert abs(dual[-1]) < 1e-9 and np.abs(dual).max() < strength + 1e-9
        np.testing.assert_allclose(dual[:-1][jumps != 0], strength * jumps[jumps != 0], atol=1e-9)


@pytest.mark.parametrize(
    ("build", "bad", "message"),
    [
        (lambda r: prox.elastic_net(0.0, r), 1.5, "`l1_ratio` must be from 0 to 1"),
        (lambda s: prox.group_lasso(s, weights=s), -1.0, "`strength` must be zero or more"),
        (prox.total_variation, np.nan, "`strength` must be zero or more"),
        (prox.slope, np.arange(4.0), "non-increasing"),
        (prox.simplex, -1.0, "`total`"),
        (prox.l1_ball, -1.0, "`radius`"),
        (prox.l2_ball, np.nan, "`radius`"),
        (lambda b: prox.halfspace(np.zeros(4), b), -1.0, "empty"),
        (lambda b: prox.affine(np.ones((2, 4)), b), np.array([1.0, 2.0]), "empty"),
    ],
)
def test_bad_numbers_raise_or_are_flagged_when_traced(build, bad, message):
    with pytest.raises(ValueError, match=message):
        build(bad)
    is_invalid = jax.jit(lambda p: lay_out(build(p), V).is_invalid())
    assert is_invalid(bad)
    assert not is_invalid(bad * 0 + 1 if np.ndim(bad) else 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.group_lasso(1.0, [0, 1]), "`groups` has shape"),
        (lambda: prox.group_lasso(1.0, [0, 0, 1, 1], weights=[1]), "`weights` has shape"),
        (lambda: prox.group_lasso(1.0, axis=1), "`axis` is 1"),
        (lambda: prox.slope([2, 1]), "`strengths` has shape"),
        (lambda: prox.nuclear(1.0), "one matrix"),
    ],
)
def test_bad_shapes_raise(build, message):
    with pytest.raises(ValueError, match=message):
        build().prox(V)


def test_masked_group_labels_are_refused():
    with pytest.raises(ValueError, match="`groups` has masked entries"):
        prox.group_lasso(1.0, np.ma.masked_equal([0, 0, -1], -1))
    assert prox.group_lasso(1.0, np.ma.masked_equal([0, 0], -1))(np.array([3.0, 4.0])) == 5


def test_affine_takes_redundant_rows():
    penalty = prox.affine([[1, 1, 1, 1], [2, 2, 2, 2]], [1, 2])
    np.testing.assert_allclose(penalty.prox(V), V - V.mean() + 0.25)


@every_case
def test_jacobian_is_symmetric_and_between_zero_and_one_at_any_step(name):
    case = PENALTY_CASES[name]
    penalty, v = case.build(case.parameters), np.random.default_rng(4).normal(size=case.shape)
    jacobian = jax.jit(jax.jacrev(penalty.prox))
    for scale, step in [(1, 1.0), (1, 1e-230), (1, 1e12), (1e12, 1e12)]:
        matrix = np.reshape(jacobian(scale * v, step), (12, 12))
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12, equal_nan=False)
        assert np.abs(np.linalg.eigvalsh(matrix) - 0.5).max() <= 0.5 + 1e-12


def test_total_variation_has_no_jumps_made_of_rounding():
    rng = np.random.default_rng(0)
    v, strengths = 0.1 * rng.integers(-3, 4, (2000, 7)), 0.05 * rng.integers(1, 6, 2000)
    x = jax.jit(jax.vmap(lambda v, s: prox.total_variation(s).prox(v)))(v, strengths)
    jumps = np.abs(np.diff(x))
    assert jumps[jumps > 0].min() > 1e-4


def test_jit_cannot_take_one_kind_for_another():
    X, y = np.eye(2), np.ones(2)
    kinds = [prox.l1_ball(1.0), prox.l2_ball(1.0), prox.simplex(1.0), prox.nuclear(1.0)]
    kinds += [losses.logistic(X, y), losses.poisson(X, y), losses.squared(X, y)]
    structures = [jax.tree.structure(kind) for kind in kinds]
    assert [structures.count(structure) for structure in structures] == [1] * len(kinds)


@pytest.mark.parametrize("spectrum", [[3, 1, -1, -2], [2, 2, -1, -1]], ids=["distinct", "repeated"])
@pytest.mark.slow
def test_the_semidefinite_projection_and_two_derivatives(spectrum):
    rng = np.random.default_rng(0)
    basis, (skew, along) = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(2, 4, 4))
    v = basis * spectrum @ basis.T + skew - skew.T
    x = prox.psd().prox(v)
    np.testing.assert_allclose(x, basis * np.maximum(spectrum, 0) @ basis.T, atol=1e-12)
    assert (prox.psd()(x), prox.psd()(v)) == (0, np.inf)

    def moved(t):
        return prox.psd().prox(v + t[0] * along)

    for function in (moved, lambda t: jax.jacrev(moved)(t)[..., 0]):
        expected = finite_differences(jax.jit(function), np.zeros(1))
        np.testing.assert_allclose(jax.jacfwd(function)(np.zeros(1)), expected, atol=1e-6)
