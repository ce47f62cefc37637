"""The parts of the interior-point method, each against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxscl
from jaxscl import losses, prox
from jaxscl.linalg.spans import Spans, spans_of_matrix
from jaxscl.losses.structured import structure_of
from jaxscl.prox.composition import spans_of
from jaxscl.prox.layout import lay_out
from jaxscl.solvers.interior import rays, saddle
from jaxscl.solvers.interior.conditions import Faults, Noise
from jaxscl.solvers.interior.explicit import BandMatrix, DenseMatrix
from jaxscl.solvers.interior.mehrotra import Model
from jaxscl.solvers.interior.pieces import as_polyhedral, pieces_of
from jaxscl.solvers.interior.polyhedral import Multipliers
from jaxscl.solvers.interior.refinement import refine

RNG = np.random.default_rng(0)
X, ROWS, INF = RNG.normal(size=60), RNG.normal(size=(3, 12)), np.inf


def polyhedral(penalty, like):
    fitted = lay_out(penalty, like)
    return as_polyhedral(pieces_of(fitted), sum(fitted.sizes), np.dtype(float), is_banded=False)


@pytest.mark.parametrize(
    "penalty",
    [
        prox.elastic_net(np.arange(12.0).reshape(4, 3), 0.3) + prox.total_variation(0.7),
        (prox.l1(2.0) + prox.ridge(0.5)).compose(ROWS) + prox.box(-9, 9),
        prox.total_variation(0.2).compose(lambda x: x[1:] - 3) + prox.total_variation(1.0, 0),
        prox.halfspace(np.ones((4, 3)), 99.0)
        + prox.total_variation(np.arange(8.0).reshape(4, 2), 1),
    ],
)
def test_the_one_form_has_the_penalty_s_value(penalty):
    x = X[:12].reshape(4, 3)
    found = jax.jit(lambda x: polyhedral(penalty, x)._value(x.ravel()))(x)
    assert found == pytest.approx(float(jax.jit(penalty.__call__)(x)), rel=1e-12)


@pytest.mark.parametrize(
    ("penalty", "size", "loss", "method"),
    [
        (prox.simplex() + prox.box(0, 0.5), 12, jnp.cosh, "dense factor"),
        (prox.nonnegative().compose(jnp.diff), 5000, jnp.cosh, "banded factor"),
        (prox.nonnegative().compose(jnp.diff), 500, lambda x: jnp.cumsum(x) ** 2, "dense factor"),
        (prox.nonnegative().compose(jnp.diff), 6000, lambda x: jnp.cumsum(x) ** 2, "iteration"),
        (prox.simplex() + prox.box(0, 0.5), 50_000, jnp.cosh, "dense factor"),
        (prox.l2_ball(1.0) + prox.box(0, 1), 12, jnp.cosh, "iteration"),
        (prox.total_variation(1.0), (30, 30), jnp.cosh, "iteration"),
    ],
)
def test_a_factor_is_used_where_it_is_affordable(penalty, size, loss, method):
    assert method in jaxscl.diagnostics.explain(lambda x: loss(x).sum(), penalty, np.zeros(size))


@pytest.mark.parametrize(
    "D",
    [
        lambda x: jnp.diff(x, 3) / X[3:] + 1,
        lambda x: jnp.convolve(x, X[:4], "same"),
        lambda x: jnp.concatenate([x[::-1], jnp.diff(x.reshape(20, 3), axis=0).ravel()]),
        lambda x: x.reshape(12, 5).mean(axis=1),
        scipy.sparse.csr_array(np.diff(np.eye(60), 2, axis=0) * (np.arange(58) % 7 > 0)[:, None]),
    ],
)
def test_a_band_holds_all_of_its_map(D):
    fitted = lay_out(prox.l1(1.0).compose(D), X).parts[0].split.terms[0].map
    assert spans_of(fitted).width <= 5

    @jax.jit
    def both(x):
        band = BandMatrix.of(fitted.times, spans_of(fitted), x.dtype)
        return [(M.times(x), M.transposed_times(jnp.sin(M.times(x)))) for M in (band, fitted)]

    for found, expected in zip(*both(X), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_map_that_is_not_known_has_no_band():
    assert (
        spans_of(lay_out(prox.l1(1.0).compose(jnp.cumsum), X).parts[0].split.terms[0].map) is None
    )
    assert spans_of_matrix(np.eye(60) + np.eye(60)[::-1]) is None


@pytest.mark.parametrize(
    ("loss", "reach"),
    [
        (lambda x: jnp.linalg.norm(x - X) ** 2 + X @ x + x @ x, 0),
        (lambda x: jax.nn.softplus(X * x).mean(), 0),
        (lambda x: jnp.logaddexp(x[2:], x[:-2]).sum(), 2),
        (lambda x: x[3:] @ x[:-3], 3),
        (lambda x: x.sum() ** 2, 59),
        (jax.nn.logsumexp, 59),
    ],
)
def test_the_reach_of_a_hessian(loss, reach):
    assert structure_of(jaxscl.Loss(loss)._fit(X)).hessian_bandwidth == reach


@pytest.mark.parametrize("is_banded", [False, True])
def test_a_factor_solves_its_system(is_banded):
    M, H = np.diff(np.eye(60), 2, axis=0), np.diff(np.eye(60), axis=0)
    H, added, weights = H.T @ H, RNG.random(60), 10 ** RNG.uniform(-3, 3, 58) * (X[2:] > -1)

    @jax.jit
    def solve(H, rows):
        matrices = DenseMatrix(H), DenseMatrix(rows.T)
        if is_banded:
            pairs = (H, Spans.around_diagonal(60, 1)), (rows, spans_of_matrix(M))
            matrices = (BandMatrix.of(A.__matmul__, spans, A.dtype) for A, spans in pairs)
        return saddle.factor(*matrices, added, weights, 0.0)(X, X[2:] ** 2)

    dx, du = solve(H, M)
    np.testing.assert_allclose(H @ dx + added * dx + du @ M, X, atol=1e-8)
    np.testing.assert_allclose(du, weights * (X[2:] ** 2 + M @ dx), atol=1e-8)


@pytest.mark.slow
def test_a_long_band_is_factored_in_native_code(tmp_path):
    """XLA may decline the hint by the size of the arrays. A trace then has events for each row."""
    size = 10_000

    @jax.jit
    def solve(ones):
        bands = (BandMatrix.of(ones.__mul__, Spans.around_diagonal(size, k), float) for k in (0, 1))
        return saddle.factor(*bands, ones, ones, 0.0)(ones, 0 * ones)

    ones = jnp.ones(size)
    np.testing.assert_allclose(solve(ones), 1 / 3)
    with jax.profiler.trace(tmp_path):
        jax.block_until_ready(solve(ones))
    trace = jax.profiler.ProfileData.from_file(str(next(tmp_path.rglob("*.xplane.pb"))))
    assert 0 < sum(1 for plane in trace.planes for line in plane.lines for _ in line.events) < size


def test_refinement_makes_up_for_a_guess_that_is_far_off_in_a_few_directions():
    entries = np.append([1e-4, 1e-3], np.ones(58))
    guess, ones = (lambda r: r / (entries + 0.01)), np.ones(60)
    solution = refine(lambda v: entries * v, guess, ones, jnp.asarray(X), 1e-12, 6)[0]
    np.testing.assert_allclose(entries * solution, X, atol=1e-10)


@pytest.mark.parametrize(
    ("G", "bounds", "is_empty"),
    [
        ([[1, 1, 0], [-2, -2, 0]], [1, -2.001], True),
        ([[1, 1, 0], [-2, -2, 0]], [1, -2], False),
        ([[1, -1e-30, 0], [-2, -1e-30, 0]], [1, -3], False),
    ],
)
def test_a_proof_of_emptiness(G, bounds, is_empty):
    g = polyhedral(prox.box(-INF, np.array(bounds)).compose(np.array(G)), X[:3])
    u = jnp.array([2e20, 1e20, 0, 0])
    assert (
        rays.proves_empty(
            g.rows, g.kinks, u, np.ones(4), np.zeros(3), Noise(None, np.full(4, 1e-16), 0)
        )
        == is_empty
    )


@pytest.mark.parametrize(
    ("strength", "curvature", "direction", "falls"),
    [(0.9, 0, 1, True), (1.1, 0, 1, False), (0.9, 1e-30, 1, False), (0, 0, -1, False)],
)
def test_a_proof_of_a_ray(strength, curvature, direction, falls):
    g = polyhedral(prox.l1(strength) + prox.nonnegative(), X[:2])
    hessian, grad = DenseMatrix(jnp.diag(jnp.array([curvature, 1.0]))), -direction * jnp.ones(2)
    model = Model(hessian, g.rows, g.kinks, None, grad, None)
    assert rays.proves_unbounded(model, jnp.array([direction * 1e20, 1]), np.ones(2)) == falls


def test_each_row_is_excused_its_own_rounding_alone():
    g = polyhedral(
        prox.box(-INF, np.array([1, 1e15])).compose(np.array([[1, 1, 0], [0, 1, 1]])), X[:3]
    )
    x, u = jnp.array([0.5, 0.5 + 1e-8, 1e15]), jnp.zeros(4)
    noise = Noise.of(g.rows, g.kinks, x, 0 * x, Multipliers.none(g, x)._replace(sides=np.arange(4)))
    faults = Faults.of(g.kinks, 0 * x, g.misses(x), u, noise, 4)
    np.testing.assert_allclose(faults.violations, [1e-8, 0, 0, 0], rtol=1e-2)


@pytest.mark.cpu_only
def test_a_call_that_needs_no_factor_compiles_none():
    def text(penalty):
        loss = losses.logistic(ROWS.T, X[:12] > 0)
        return jax.jit(lambda: jaxscl.minimize(loss, penalty).x).lower().as_text()

    assert "potrf" in text(prox.l1(0.1).compose(jnp.diff))
    assert "potrf" not in text(prox.l1(0.1) + prox.box(0, 1))
