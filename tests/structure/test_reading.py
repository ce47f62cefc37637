"""The reading of a loss agrees with the loss, and finds what it should."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscl
from jaxscl import diagnostics, prox
from jaxscl.data.stacked import Stacked
from jaxscl.linalg.trees import ravel, shapes_of, unraveller
from jaxscl.losses import structured
from jaxscl.losses.base import as_loss
from jaxscl.losses.structured import Structured, structure_of, with_structure
from jaxscl.oracles.quadratic import with_constant_hessian
from jaxscl.structure.layout import lay_out
from jaxscl.structure.matrix import Direct
from tests import spellings
from tests.problems import l1_logistic_optimum, random_classes, user_logistic
from tests.spellings import X, fit, w


def read_and_check(fun, like):
    """What was read, once its value, gradient, Hessian and diagonal match those of autodiff."""
    loss = with_structure(as_loss(fun)._fit(like), like)
    if not isinstance(loss, Structured):
        return None
    structure = structure_of(loss)
    is_exact = structure.matrix and structure.matrix.has_rows
    is_exact = is_exact and structure.matrix.direct is not Direct.GENERAL

    @jax.jit
    def both(loss, x, d):
        oracle = loss._read_oracle(shapes_of(like), centres=True)
        restore = oracle.coordinates.to_user
        if structure.is_quadratic:
            oracle = with_constant_hessian(oracle, x, forms_gram=True)

        def original(x):
            return loss(unraveller(like)(restore(x)))

        start, hessian = oracle.at(x - d)
        line = oracle.along(start, hessian, d)
        point, hessian = oracle.moved(start, line, jnp.ones(()), x)
        matrix = jax.hessian(original)(x)
        found = [point.value, point.grad, hessian(d), oracle.along(point, hessian, d).curvature]
        wanted = [original(x), jax.grad(original)(x), matrix @ d, d @ matrix @ d]
        if is_exact:
            found.append(oracle.diagonal(hessian, jnp.ones_like(x), True).entries)
            wanted.append(jnp.diag(matrix))
        return found, wanted

    x, d = 0.3 * np.random.default_rng(1).normal(size=(2, ravel(like).size))
    for found, wanted in zip(*both(loss, x, d), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-10)
    return structure


def cases(table):
    return pytest.mark.parametrize(("fun", "like"), table.values(), ids=table)


@cases(spellings.PLAIN)
@pytest.mark.crossed("fun", "like")
def test_every_spelling_of_a_sum_over_rows_is_read(fun, like):
    matrix = read_and_check(fun, like).matrix
    assert (matrix.has_rows, matrix.has_intercept, matrix.direct) == (True, False, Direct.NONE)


@cases(spellings.WITH_INTERCEPT)
def test_an_intercept_is_found(fun, like):
    matrix = read_and_check(fun, like).matrix
    assert (matrix.has_rows, matrix.can_centre, matrix.direct) == (True, True, Direct.NONE)


@cases(spellings.WITH_A_TERM_IN_X)
@pytest.mark.crossed("fun", "like")
def test_a_second_term_leaves_the_rows_apart(fun, like):
    matrix = read_and_check(fun, like).matrix
    assert matrix.has_rows
    assert matrix.direct is not Direct.NONE


@cases(spellings.COUPLED)
@pytest.mark.crossed("fun", "like")
def test_coupled_rows_are_not_taken_for_a_sum(fun, like):
    assert not read_and_check(fun, like).matrix.has_rows


@cases(spellings.MAPPED)
def test_any_linear_map_is_kept(fun, like):
    assert read_and_check(fun, like).matrix is None


@cases(spellings.UNREAD)
def test_the_rest_is_declined(fun, like):
    assert read_and_check(fun, like) is None


@pytest.mark.parametrize("index", range(5))
@pytest.mark.slow
def test_sums_and_multiples_of_built_in_losses_are_sums_over_rows(index):
    loss = spellings.built_in_sums()[index]
    assert read_and_check(loss, loss._zeros()).matrix.has_rows


def test_a_matrix_that_is_used_with_both_signs_is_one_predictor():
    matrix = read_and_check(*spellings.PLAIN["both signs"]).matrix
    assert (matrix.num_rows, matrix.direct) == (len(X), Direct.NONE)


@pytest.mark.parametrize("name", ["batches", "sparse batches"])
def test_many_batches_are_one_matrix(name):
    design = with_structure(as_loss(spellings.PLAIN[name][0])._fit(w), w).design
    assert design.shape == X.shape and not isinstance(design, Stacked)


def test_many_built_in_losses_get_no_loops_of_their_own():
    parts = [jaxscl.losses.logistic(X[i::4], spellings.y[i::4]) for i in range(4)]
    assert read_and_check(sum(parts[1:], parts[0]), w).matrix is None


def random_loss(seed):
    """Affine pieces in a random order, with now and then one that is not, and a random end."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    def constant(*shape):
        return rng.normal(size=shape) / 2

    def selection():
        c, start = constant(4), rng.integers(5)
        take = pick(
            lambda x: x[start : start + 4], lambda x: x[::2], lambda x: x.reshape(4, 2)[:, 1]
        )
        change = pick(
            *[lambda a: a] * 4,
            *(jnp.negative, jnp.flip, jnp.tanh, lambda a: c * a, lambda a: a + c),
            *(lambda a: jnp.where(c > 0, a, c), lambda a: jnp.append(a[1:], c[0])),
        )
        return lambda x: change(take(x))

    def term():
        A, c, select, index = constant(6, 4), constant(6), selection(), rng.integers(8)
        return pick(
            *[lambda x: A @ select(x)] * 3,
            lambda x: (select(x)[:, None] * A.T).sum(0),
            lambda x: jnp.convolve(select(x), c[:3]),
            *(lambda x: x[index], lambda x: c * x[index], lambda x: c[0] * x[index] + c),
        )

    def step():
        c, other = constant(6), term()
        return pick(
            *[lambda z, x: z + other(x), lambda z, x: other(x) - z] * 3,
            *(lambda z, x: c - z, lambda z, x: c * z, lambda z, x: -z, lambda z, x: z[::-1]),
            *(
                lambda z, x: z.reshape(2, 3).T.ravel(),
                lambda z, x: z + z,
                lambda z, x: z * other(x),
            ),
            *(lambda z, x: z - z.mean(), lambda z, x: jnp.cumsum(z), lambda z, x: jnp.tanh(z) + z),
        )

    A, select, c = constant(6, 4), selection(), constant(6)
    steps = [step() for _ in range(rng.integers(5))]
    end = pick(
        *(lambda z: jnp.cosh(z).sum(), lambda z: c**2 @ jax.nn.softplus(z), lambda z: z @ z),
        *(lambda z: jnp.exp(z[np.array([0, 0, 3])]).sum(), lambda z: jnp.linalg.norm(z) ** 2),
        # Without c a centred z meets the kink of `abs`, where autodiff's Hessian is NaN.
        *(lambda z: z @ z[::-1], lambda z: jnp.sum(jnp.abs(jnp.fft.fft(z + c)) ** 2)),
        lambda z: jnp.sum(jnp.maximum(z, 0) ** 2),
        *(jax.nn.logsumexp, lambda z: jax.nn.logsumexp(z.reshape(2, 3), axis=1).sum()),
    )
    more = pick(lambda x: 0.0, lambda x: 0.0, lambda x: x @ x, lambda x: jnp.exp(x[0] - x[7]))

    def loss(x):
        z = A @ select(x)
        for advance in steps:
            z = advance(z, x)
        return end(z) + more(x)

    return loss


@pytest.mark.parametrize("first", [0, 20])
@pytest.mark.slow
def test_random_programs_are_read_rightly_or_declined(first):
    found = [read_and_check(random_loss(seed), np.zeros(8)) for seed in range(first, first + 20)]
    assert {s.matrix.has_rows for s in found if s and s.matrix} == {True, False}
    assert not all(s and s.matrix for s in found)
    assert {s.is_quadratic for s in found if s} == {True, False}


@pytest.mark.parametrize(
    ("fun", "found", "blocked"),
    [
        (lambda w: fit(X @ w), "sum over the rows of a dense 12 × 4 matrix", None),
        (lambda w: fit(jnp.cumsum(X @ w)), "product with a dense 12 × 4", "cumsum"),
        (lambda w: jnp.exp(jnp.fft.irfft(w)).sum(), "linear map", "fft"),
        (lambda w: fit(X @ jnp.exp(w)), "no structure", "exp"),
        (lambda w: fit(jax.lax.map(lambda a: a @ w, X)), "no structure", "scan"),
    ],
)
def test_explain_names_the_line_that_blocked_a_faster_way(fun, found, blocked):
    lines = diagnostics.explain(fun, prox.l1(0.1), w).splitlines()
    assert found in lines[0]
    assert lines[1].startswith("Method: ")
    assert len(lines) == 2 + bool(blocked)
    if blocked:
        assert blocked in lines[2]
        assert f"test_reading.py:{fun.__code__.co_firstlineno}" in lines[2]


@pytest.mark.parametrize("strength", [0.01, 10.0], ids=["near the optimum", "all zero"])
def test_a_wrong_reading_never_ends_converged(monkeypatch, strength):
    data, labels = random_classes()
    loss, start = user_logistic(data, labels), np.zeros(8)
    monkeypatch.setattr(
        structured, "lay_out", lambda *a: jax.tree.map(lambda b: b / 2, lay_out(*a))
    )
    wrong = jax.jit(lambda s: jaxscl.prox_gradient(loss, prox.l1(s), start))(strength)
    with pytest.raises(RuntimeError, match=r"STALLED.*misread.*optimization_barrier"):
        wrong.raise_if_failed()
    # Outside a transformation, the loss is then solved as it was written.
    right = jaxscl.prox_gradient(loss, prox.l1(strength), start)
    assert right.value == pytest.approx(l1_logistic_optimum(data, labels, strength)[0], rel=1e-8)
