"""Derivative rules, closures and containers in the functions that users write."""

import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxscl
from jaxscl import Loss, prox
from jaxscl.capture.internals import equations, has_users_rule
from jaxscl.capture.tracing import hoist

X, C = np.array([0.3, -0.7]), np.array([1.5, 2.5])


def hoisted(fun, *examples):
    return hoist(fun, *examples, owner=fun)[0]


def forward_rule(x, c):
    twice = 2 * c  # only the rule reads it
    term = jax.custom_jvp(lambda x: c * jnp.exp(x))
    term.defjvp(lambda p, t: (term(p[0]), twice * jnp.exp(p[0]) * t[0] / 2))
    return term(x).sum()


def backward_rule(x, c):
    twice = 2 * c
    term = jax.custom_vjp(lambda x: c * jnp.exp(x))
    term.defvjp(lambda x: (term(x), twice * jnp.exp(x)), lambda slope, g: (g * slope / 2,))
    return term(x).sum()


@jax.custom_vjp
def opaque_exp(x):
    """Only its rule knows its derivatives."""
    return jnp.exp(jax.lax.stop_gradient(x))


opaque_exp.defvjp(lambda x: (opaque_exp(x),) * 2, lambda slope, g: (g * slope,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_integers(function, x, power):
    return function(x) ** power, power + 1


@functools.partial(with_integers.defjvp, symbolic_zeros=True)
def _(function, primals, tangents):
    value, count = with_integers(function, *primals)
    return (value, count), (primals[1] * value * tangents[0], np.zeros((), jax.dtypes.float0))


def rematerialised(x, c):
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (jnp.exp(x), x), lambda x, g: (g * jnp.exp(x),), optimize_remat=True)
    return c @ exp(x)


def in_scan(x, c):
    def step(total, index):
        return total + term(x)[index], None

    term = jax.custom_vjp(lambda x: c * jnp.exp(x))
    term.defvjp(lambda x: (term(x),) * 2, lambda slope, g: (g * slope,))
    return jax.lax.scan(step, 0.0, jnp.arange(2))[0]


SPELLINGS = {
    "jvp closure": forward_rule,
    "vjp closure": backward_rule,
    "jit": lambda x, c: jax.jit(lambda x: c @ opaque_exp(x))(x),
    "vmap": lambda x, c: c @ jax.vmap(opaque_exp)(x),
    "scan": in_scan,
    "cond": lambda x, c: jax.lax.cond(c[0] > 0, lambda: c @ opaque_exp(x), lambda: 0.0),
    "checkpoint": lambda x, c: c @ jax.checkpoint(opaque_exp)(x),
    "optimize_remat": rematerialised,
    "integers": lambda x, c: c @ with_integers(jnp.exp, x, 1)[0],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_rule_gives_three_derivatives_and_those_in_the_data(spelling):
    def derivatives(fun, x, c):
        def curvature(x):
            return jax.linearize(jax.value_and_grad(lambda x: fun(x, c)), x)[1](jnp.ones(2))[1]

        mixed = jax.jvp(lambda c: jax.value_and_grad(fun)(x, c), (c,), (x,))
        return mixed, jax.grad(lambda x: curvature(x).sum())(x)

    first, second = (hoisted(SPELLINGS[spelling], X, C) for _ in range(2))
    assert first.program == second.program
    assert first.program.alters_derivatives
    found = jax.jit(jax.vmap(lambda c: derivatives(first, X, c)))(C[None])
    terms = C * np.exp(X)
    wanted = terms.sum(), terms, X @ np.exp(X), X * np.exp(X), terms
    for ours, theirs in zip(jax.tree.leaves(found), wanted, strict=True):
        np.testing.assert_allclose(ours[0], theirs, rtol=1e-12)


def test_a_solution_is_differentiated_through_a_rule_that_closes_over_args():
    def solve(c):
        loss = Loss(lambda x, c: backward_rule(x, c) - x.sum(), args=(c,))
        solution = jaxscl.prox_gradient(loss, None, X)
        return solution.x, solution.value

    (x, _), (dx, dvalue) = jax.jit(lambda c: jax.jvp(solve, (c,), (jnp.ones(2),)))(C)
    np.testing.assert_allclose(x, -np.log(C), atol=1e-4)
    np.testing.assert_allclose(dx, -1 / C, atol=1e-4)
    np.testing.assert_allclose(dvalue, np.sum(1 / C), atol=1e-4)


def test_a_backward_rule_with_a_loop():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    def backwards(slope, g):
        start = 0, g * slope / 4
        return (jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), start)[1],)

    exp.defvjp(lambda x: (exp(x),) * 2, backwards)
    fun = hoisted(lambda x: C @ exp(x), X)
    np.testing.assert_allclose(jax.jit(jax.hessian(fun))(X), np.diag(C * np.exp(X)))


@pytest.mark.parametrize("kind", [np.array, float])
def test_a_rule_reads_the_data_of_each_call(kind):
    data = {}
    identity = jax.custom_jvp(lambda v: v)
    identity.defjvps(lambda t, *_: data["slope"] * t)
    penalty = prox.custom(lambda v, step: identity(v))
    slope = jax.jit(jax.grad(lambda v, fitted: fitted._prox(v, jnp.ones(2)).sum()))
    for value in (2.0, 3.0):
        data["slope"] = np.full(2, value) if kind is np.array else value
        np.testing.assert_array_equal(slope(X, penalty._fit(X)), [value, value])


def test_rules_are_told_apart_by_what_they_compute():
    def program(factor, function):
        wrapped = jax.custom_jvp(function)
        wrapped.defjvps(lambda t, value, _: factor * value * t)
        return hoisted(wrapped, X).program

    for function in (jnp.exp, jax.nn.relu):
        assert program(1.0, function) == program(1.0, function) != program(2.0, function)
        assert program(1.0, function).alters_derivatives


def test_a_rule_that_cannot_be_traced_compiles_again():
    floor = jax.custom_jvp(jnp.floor)
    floor.defjvp(lambda *_: 1 / 0)
    first, second = (hoisted(lambda x, c: x @ floor(c), X, C) for _ in range(2))
    assert first.program != second.program
    np.testing.assert_array_equal(jax.grad(first)(X, C), np.floor(C))


def test_the_rules_of_jax_are_not_a_users():
    def fun(x):
        return jax.nn.relu(x) + jax.nn.softplus(x) + jax.scipy.special.logit(x)

    assert not hoisted(fun, X).program.alters_derivatives
    assert hoisted(fun, X).program == hoisted(lambda x: fun(x), X).program


@pytest.mark.parametrize("is_in_loop", [False, True])
def test_a_jitted_closure_shares_its_program_and_frees_its_data(is_in_loop):
    def fit(data):
        inner = jax.jit(lambda x: x * data)
        looped = functools.partial(jax.lax.while_loop, lambda x: x[0] == X[0], inner)
        return hoisted(looped if is_in_loop else inner, X)

    data = jnp.array(C)
    watched, program = weakref.ref(data), fit(data).program
    del data
    gc.collect()
    assert watched() is None
    other = fit(jnp.array(2 * C))
    assert other.program == program
    np.testing.assert_allclose(other(X), 2 * C * X)


def test_penalties_in_the_shape_of_a_layer():
    layer = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    layer = jax.tree.map(jnp.ones_like, layer)
    penalties = eqx.tree_at(lambda m: (m.weight, m.bias), layer, (prox.l1(0.25), None))
    flat = prox.layout.lay_out(penalties, layer)
    np.testing.assert_array_equal(flat.prox(jnp.ones(3), jnp.ones(3)), [0.75, 0.75, 1])


def test_a_module_may_still_be_a_prox():
    class Shrink(eqx.Module):
        factor: float

        def __call__(self, v, step):
            return v * self.factor

    np.testing.assert_array_equal(prox.layout.lay_out(Shrink(0.5), X).prox(X, np.ones(2)), X / 2)


@pytest.mark.parametrize("penalty", [prox.l1, prox.ridge, lambda a: prox.box(-a, a)])
def test_a_vector_on_a_square_matrix_broadcasts_as_in_numpy(penalty):
    square = np.full((2, 2), 9.0)
    by_row = np.asarray(penalty(C).prox(square[0]))
    np.testing.assert_array_equal(penalty(C).prox(square), [by_row] * 2)
    np.testing.assert_array_equal(jax.jit(lambda c: penalty(c).prox(square))(C), [by_row] * 2)
    np.testing.assert_array_equal(penalty(C[:, None]).prox(square), np.c_[by_row, by_row])
    np.testing.assert_array_equal(penalty(C).prox(np.full((3, 2), 9.0)), [by_row] * 3)
    np.testing.assert_array_equal(penalty(np.full(2, C[0])).prox(square), by_row[0])


def test_a_vector_for_as_many_features_as_classes_is_refused():
    data, weights = (np.eye(3), np.arange(3)), np.array([0.1, 0.2, 0.3])
    loss = jaxscl.losses.multinomial(*data, intercept=True)
    for call in (
        lambda: jaxscl.minimize(loss, prox.l1(weights)),
        lambda: jaxscl.minimize(loss, prox.l1(tuple(weights))),
        lambda: jaxscl.minimize(jaxscl.losses.multinomial(*data), prox.halfspace(weights, 1.0)),
        lambda: jaxscl.minimize(2 * loss, prox.l1(0.1) + prox.box(0, weights)),
        lambda: jaxscl.minimize(loss, jaxscl.LinearParams(prox.ridge(weights), None)),
        lambda: jaxscl.path(loss, lambda s: prox.l1(s * weights), [1.0]),
        lambda: jaxscl.diagnostics.duality_gap(loss, prox.l1(weights), loss._zeros()),
    ):
        with pytest.raises(ValueError, match="as many features as classes"):
            call()
    for clear in (weights[:, None], weights[None], np.full(3, 0.1), (0.1,) * 3):
        penalties = jaxscl.LinearParams(prox.l1(clear), prox.l1(weights))
        prox.layout.lay_out(penalties, loss._zeros(), is_by_class=True)


def test_a_vector_suits_a_square_variable_of_the_users_loss():
    solution = jaxscl.prox_gradient(lambda W: jnp.sum((W - 9) ** 2) / 2, prox.l1(C), jnp.eye(2))
    np.testing.assert_allclose(solution.x, [9 - C] * 2, rtol=1e-6)


DROPS_MASKS = pytest.mark.xfail(
    jax.__version_info__ >= (0, 12, 2), reason="`jnp.dot` drops the mask before it is traced"
)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, a: (a - x).sum(),
        lambda x, a: (x @ a).sum(),
        lambda x, a: jnp.vdot(a, x),
        pytest.param(lambda x, a: jnp.dot(a, x).sum(), marks=DROPS_MASKS),
    ],
)
def test_advice_on_containers(fun):
    masked = np.ma.masked_array(C, [True, False])
    cases = (pd.Series(C), "to_numpy"), (pd.DataFrame(np.eye(2)), "to_numpy"), (masked, "filled")
    for data, remedy in cases:
        for loss in (Loss(fun, args=(data,)), functools.partial(fun, a=data)):
            with pytest.raises((TypeError, ValueError), match=remedy):
                jaxscl.minimize(loss, None, X)


def test_a_frame_that_the_loss_converts_itself():
    loss = Loss(lambda x, frame: frame["c"].to_numpy() @ x, args=(pd.DataFrame({"c": C}),))
    assert loss._fit(X)(X) == pytest.approx(C @ X)


SECONDS = 1_700_000_001 + np.arange(5)


@pytest.mark.parametrize(
    ("times", "remedy"),
    [
        (SECONDS, "Subtract a constant"),
        (SECONDS * 1.0, "Subtract a constant"),
        (SECONDS * 1000, "range of int32"),
        (SECONDS.astype("datetime64[s]"), "Choose an origin"),
    ],
)
def test_timestamps_in_args_that_float32_would_destroy(times, remedy):
    loss = Loss(lambda x, t: jnp.sum((t[:, None] * x[None]) ** 2), args=(times,))
    with jax.enable_x64(False), pytest.raises((TypeError, ValueError), match=f"`args`.*{remedy}"):
        jaxscl.minimize(loss, None, X)


def test_large_numbers_in_args_that_survive():
    def fun(x, seconds, prices, unused):
        return x[0] * jnp.sum(seconds - seconds[0]) + x[1] * prices.sum()

    loss = Loss(fun, args=(SECONDS, 1e6 * C, SECONDS * 1000))
    with jax.enable_x64(False):
        np.testing.assert_array_equal(jax.grad(loss._fit(X))(X), [10, 4e6])


def test_a_rule_of_this_library_is_not_a_users():
    def fit():
        return (2 * jaxscl.losses.logistic(np.eye(2), np.arange(2)))._fit(X).args[0].program

    assert fit() == fit()
    assert not any(map(has_users_rule, equations(fit().jaxpr)))


def _shrunk(x, c):
    return jnp.sum((x - 2.0) ** 2.0) + c * x @ x


PLACES_OF_A_NUMBER = {
    "plain": lambda c: lambda x: _shrunk(x, c),
    "jit": lambda c: jax.jit(lambda x: _shrunk(x, c)),
    "checkpoint": lambda c: jax.checkpoint(lambda x: _shrunk(x, c)),
    "scan": lambda c: lambda x: jax.lax.map(lambda x: _shrunk(x, c), x[None])[0],
    "cond": lambda c: lambda x: jax.lax.cond(x[0] < 9, lambda x: _shrunk(x, c), jnp.sum, x),
}


@pytest.mark.parametrize("place", PLACES_OF_A_NUMBER)
def test_an_edited_float_is_a_new_input_of_the_same_program(place):
    build, values = PLACES_OF_A_NUMBER[place], (0.5, 0.0, 2.0)
    fitted = [jaxscl.Loss(build(c))._fit(X) for c in values]
    assert len({jax.tree.structure(loss) for loss in fitted}) == 1
    first = jax.tree.structure(fitted[0])
    for c, loss in zip(values, fitted, strict=True):
        assert first.unflatten(jax.tree.leaves(loss))(X) == pytest.approx(_shrunk(X, c))


def test_an_edited_float_compiles_nothing_and_gives_the_new_answer(caplog):
    jaxscl.prox_gradient(lambda x: _shrunk(x, 0.5), None, X)
    with jax.log_compiles():
        solution = jaxscl.prox_gradient(lambda x: _shrunk(x, 3.0), None, X)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(solution.x, 0.5, atol=1e-6)
