"""Two functions share a program only if they compute the same, whatever JAX hides inside them."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

import jaxscl
from jaxscl.capture import internals
from jaxscl.capture.tracing import hoist

X, FIRST, SECOND = np.array([0.3, -0.7]), np.array([1.5, 2.5]), np.array([-4.0, 0.5])
UPGRADES = ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3", "jax_scan3")


def hoisted(fun):
    return hoist(fun, X, owner=fun, with_numbers=True)[0]


def blind(x):
    """Its body is the same for every target, so only a rule can tell two apart."""
    return jnp.sum(x)


def forward(rule):
    function = jax.custom_jvp(blind)
    function.defjvp(rule)
    return function


def by_parts(rule):
    function = jax.custom_jvp(blind)
    function.defjvps(rule)
    return function


def backward(forwards, backwards):
    function = jax.custom_vjp(blind)
    function.defvjp(forwards, backwards)
    return function


def dot(c, x):
    return c @ x


def tilted(c):
    return forward(lambda primals, tangents: (blind(*primals), c @ tangents[0]))


def with_root(c):
    def solve_tangent(_, change):
        return c * change

    return lambda x: lax.custom_root(lambda r: r - x, x, lambda f, r: r - f(r), solve_tangent).sum()


def in_shard_map(c):
    mesh = jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.shard_map(tilted(c), mesh=mesh, in_specs=jax.P(), out_specs=jax.P())


# Each builds a function whose gradient is c.
RULES = {
    "a partial of jvp": lambda c: forward(functools.partial(jax.jvp, functools.partial(dot, c))),
    "a partial of JAX's function": lambda c: forward(
        functools.partial(jax.jvp, functools.partial(jnp.dot, c))
    ),
    "a jitted rule": lambda c: by_parts(jax.jit(lambda t, *_: c @ t)),
    "a partial of vjp": lambda c: backward(
        functools.partial(jax.vjp, functools.partial(jnp.dot, c)), lambda pull, g: pull(g)
    ),
    "custom_gradient": lambda c: jax.custom_gradient(lambda x: (blind(x), lambda g: g * c)),
    "custom_root": with_root,
    "checkpoint": lambda c: jax.checkpoint(tilted(c)),
    "scan": lambda c: lambda x: lax.map(tilted(c), x[None])[0],
    "vmap": lambda c: lambda x: jax.vmap(jax.jit(tilted(c)))(x[None])[0],
    "shard_map": in_shard_map,
}


@contextlib.contextmanager
def upgraded(flag):
    if not hasattr(jax.config, flag):
        pytest.skip(f"This JAX has no {flag}.")
    before = getattr(jax.config, flag)
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, before)


def gradients_through_one_cache(build):
    gradient = jax.jit(lambda function: jax.grad(function)(X))
    return [gradient(hoisted(build(c))) for c in (FIRST, SECOND)]


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_never_taken_for_an_earlier_one(name):
    np.testing.assert_allclose(gradients_through_one_cache(RULES[name]), [FIRST, SECOND])
    first, second = (hoisted(RULES[name](c)).program for c in (FIRST, SECOND))
    assert first.alters_derivatives
    assert (first == second) == (name != "shard_map")  # which is unknown, and compiles afresh


@pytest.mark.parametrize("flag", UPGRADES)
def test_nor_under_the_upgrade_flags(flag):
    with upgraded(flag):
        for name, build in RULES.items():
            try:
                jax.jit(jax.grad(build(FIRST)))(X)
            except (TypeError, NotImplementedError, AttributeError, NameError):
                continue  # this JAX's upgrade is not finished
            found = gradients_through_one_cache(build)
            np.testing.assert_allclose(found, [FIRST, SECOND], err_msg=name)


@pytest.mark.parametrize("flag", UPGRADES)
@pytest.mark.slow
def test_solves_under_the_upgrade_flags(flag):
    def distance_to(target):
        def plain(x):
            return jnp.sum(jax.nn.softplus(x - target) + jax.nn.softplus(target - x))

        loss = jax.custom_jvp(jax.checkpoint(plain))
        loss.defjvp(functools.partial(jax.jvp, plain))
        return loss

    looped = jax.custom_jvp(lambda x: lax.map(jnp.sin, x))
    looped.defjvps(lambda dx, _, x: jnp.cos(x) * dx)
    with upgraded(flag):
        try:
            jax.jit(looped)(X)
        except (TypeError, NotImplementedError):
            pytest.skip(f"With {flag}, this JAX cannot run a loop in a function with a rule.")
        for target in FIRST, SECOND:
            solution = jaxscl.minimize(distance_to(target), None, X)
            np.testing.assert_allclose(solution.x, target, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        jax.vmap(jax.nn.relu),
        jax.scipy.special.logit,
        lambda x: jnp.ldexp(x, jnp.searchsorted(x, 0.0)),
        jax.scipy.special.log_ndtr,
        lambda x: jax.scipy.special.xlogy(x, x),
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
        jaxscl.losses.log_cosh(np.eye(2), X).__call__,
    ],
)
def test_the_rules_of_libraries_are_known_without_tracing_them(function):
    first, second = (hoisted(lambda x: function(x)).program for _ in range(2))
    assert first == second
    assert not first.alters_derivatives


def test_a_rule_that_is_not_recognised_is_traced_and_compared(monkeypatch):
    monkeypatch.setattr(internals, "_MATHEMATICS", re.compile("nowhere"))
    monkeypatch.setattr(internals, "_library_rules", internals._library_rules.__wrapped__)
    first, second = (hoisted(lambda x: jax.nn.softplus(x).sum()) for _ in range(2))
    assert first.program == second.program and first.program.alters_derivatives
    np.testing.assert_allclose(jax.grad(first)(X), jax.nn.sigmoid(X))


def test_if_no_rule_can_be_unwrapped_nothing_is_shared(monkeypatch):
    monkeypatch.setattr(internals, "_WRAPPED", ())
    np.testing.assert_allclose(gradients_through_one_cache(tilted), [FIRST, SECOND])
    assert hoisted(tilted(FIRST)).program != hoisted(tilted(FIRST)).program


@pytest.mark.parametrize(
    "setting", [jax.threefry_partitionable, lambda flag: set_xla_metadata(marked=flag)]
)
def test_the_settings_of_an_equation_are_compared(setting):
    def program(flag):
        with setting(flag):
            return hoisted(lambda x: x @ jax.random.normal(jax.random.key(0), (2,))).program

    assert program(True) == program(True) != program(False)


@pytest.mark.slow
def test_a_solve_inside_a_loss_is_not_traced_again():
    def envelope(c):
        return jaxscl.prox_gradient(lambda x: jnp.sum((x - c) ** 2), jaxscl.prox.l1(1.0), X).value

    first, second = (hoisted(lambda c: envelope(c)) for _ in range(2))
    assert first.program == second.program
    np.testing.assert_allclose(jax.grad(first)(X), [0.6, -1], rtol=1e-6)
