"""Data is read as the user meant it, or refused by name."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jax.sharding import NamedSharding, PartitionSpec

import jaxscl
from jaxscl import LinearParams, losses, prox
from jaxscl.backend.batching import sequentially, when
from jaxscl.data.convert import as_design
from jaxscl.data.sparse import Sparse

RNG = np.random.default_rng(0)
TICKS, OTHER, NOISE = RNG.integers(0, 50, 40), RNG.integers(-3, 4, 40), RNG.normal(size=40)
X = np.column_stack([TICKS, OTHER])
Y = X @ [0.3, -2.0] + NOISE


def entries(design):
    return np.asarray(design.times(jnp.eye(design.shape[1], dtype=design.dtype))).T


def least_squares(y):
    return np.linalg.lstsq(np.column_stack([X, np.ones(40)]), y)[0]


def sparse_column(values, fill):
    return pd.arrays.SparseArray(values, fill_value=fill)


FAR_COLUMNS = {
    "seconds": (1.7e9, lambda: X + np.array([1.7e9, 0])),
    "by column": (-1e13, lambda: np.asfortranarray(X - np.array([1e13, 0]))),
    "nanoseconds": (1.7e18, lambda: X + np.array([17 * 10**17, 0])),
    "list": (1.7e9, lambda: (X + np.array([1.7e9, 0])).tolist()),
    "int32 on the device": (2e9, lambda: jnp.array(X + np.array([2 * 10**9, 0]), jnp.int32)),
    "sparse": (1.7e9, lambda: sp.csr_array(X + np.array([1.7e9, 0]))),
    "sparse ids": (1e18, lambda: sp.coo_matrix(X + np.array([10**18, 0]))),
    "BCOO": (2e9, lambda: BCOO.from_scipy_sparse(sp.coo_array(X + np.array([2 * 10**9, 0])))),
    "frame": (1e15, lambda: pd.DataFrame({"id": np.uint64(TICKS + 10**15), "x": OTHER * 1.0})),
}
if np.finfo(np.longdouble).nmant > 60:
    FAR_COLUMNS["frame of ids"] = 1e18, lambda: pd.DataFrame({0: TICKS + 10**18, 1: OTHER * 1.0})


@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize(("origin", "build"), FAR_COLUMNS.values(), ids=FAR_COLUMNS)
def test_a_column_far_from_zero_keeps_its_variation(origin, build, has_x64):
    with jax.enable_x64(has_x64):
        centred, mean = as_design("X", build()).centred(None)
        np.testing.assert_allclose(entries(centred), X - X.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(mean, X.mean(axis=0) + np.array([origin, 0]), rtol=1e-6)


def test_traced_integers_keep_their_variation():
    with jax.enable_x64(False):
        centre = jax.jit(lambda X: as_design("X", X).centred(None)[0])
        found = entries(centre(np.uint32(X + np.array([4 * 10**9, 3]))))
    np.testing.assert_allclose(found, X - X.mean(axis=0), atol=1e-4)


def test_rounding_errors_in_a_constant_column_are_not_kept():
    with jax.enable_x64(False):
        assert not as_design("X", 1 + 2e-16 * OTHER[:, None]).squares.any()


WIDE = 1.7e9 + 1e7 * NOISE


@pytest.mark.parametrize(
    ("origin", "y", "offset", "level"),
    [
        (1.7e9, Y, None, 0),
        (0, Y + 1.7e9, None, 1.7e9),
        (0, Y - 1e12, None, -1e12),
        (0, Y + NOISE, NOISE - 1.7e9, 1.7e9),
        (0, Y + WIDE, WIDE, 0),
    ],
    ids=["X", "y", "y below zero", "offset", "y and offset"],
)
@pytest.mark.slow
def test_least_squares_far_from_zero_in_float32(origin, y, offset, level):
    *coef, intercept = least_squares(Y)
    with jax.enable_x64(False):
        loss = losses.squared(X + np.array([origin, 0]), y, intercept=True, offset=offset)
        solution = jaxscl.prox_gradient(loss)
    assert solution.converged
    np.testing.assert_allclose(solution.x.coef, coef, rtol=1e-3)
    wanted = intercept + level - origin * coef[0]
    assert solution.x.intercept == pytest.approx(wanted, rel=1e-3 if origin else 1e-6, abs=1e-2)
    assert solution.value == pytest.approx(np.var(Y - X @ coef) / 2, rel=1e-3)


@pytest.mark.parametrize("hold", [np.asarray, jnp.asarray])
def test_placeholders_in_rows_with_no_weight_do_not_hide_an_origin(hold):
    used = np.arange(40) % 3 == 1
    far_X, far_y = (X + np.array([2 * 10**9, 0])) * used[:, None], (TICKS**2 + 2 * 10**9) * used
    with jax.enable_x64(False):
        loss = losses.squared(hold(far_X), hold(far_y), intercept=True, sample_weight=used)
        solution = jaxscl.prox_gradient(loss)
    wanted = np.linalg.lstsq(np.column_stack([X, np.ones(40)])[used], TICKS[used] ** 2)[0]
    assert solution.converged
    np.testing.assert_allclose(solution.x.coef, wanted[:2], rtol=1e-2)


def test_a_far_offset_of_a_count_model_goes_into_the_intercept():
    counts, exposure = TICKS % 7, NOISE / 3
    with jax.enable_x64(False):
        loss = losses.poisson(X, counts, intercept=True, offset=exposure + 1e8)
        solution = jaxscl.prox_gradient(loss)
    assert solution.converged and solution.x.intercept == pytest.approx(-1e8)
    means = np.exp(X @ np.asarray(solution.x.coef, float) + exposure)
    np.testing.assert_allclose(X.T @ means / means.sum(), X.T @ counts / counts.sum(), atol=2e-3)


@pytest.mark.parametrize("traced", ["y", "offset", "both"])
def test_large_targets_and_offsets_that_are_traced(traced):
    y, offset = np.int32(2 * 10**9 + TICKS), np.int32(2 * 10**9 + OTHER)

    def value(given_y, given_offset):
        loss = losses.squared(
            X,
            y if traced == "offset" else given_y,
            intercept=True,
            offset=offset if traced == "y" else given_offset,
        )
        return loss(LinearParams(np.zeros(2, np.float32), np.float32(1)))

    with jax.enable_x64(False):
        assert jax.jit(value)(y, offset) == pytest.approx(np.mean((1 + OTHER - TICKS) ** 2) / 2)


MASKED = np.ma.masked_array(np.abs(Y), TICKS < 10)
DATES = np.datetime64("2024-01-01") + TICKS
FAR = Y + 1.7e9
REFUSED = [
    ("`y` has masked", lambda: losses.squared(X, MASKED)),
    ("`y` has masked", lambda: losses.multinomial(X, np.ma.masked_less(TICKS % 3, 1))),
    ("`X` has masked", lambda: losses.squared(MASKED[:, None], Y)),
    ("`X` has masked", lambda: losses.squared(list(MASKED[:, None]), Y)),
    ("`offset` has masked", lambda: losses.squared(X, Y, offset=MASKED)),
    ("`sample_weight` has masked", lambda: losses.squared(X, Y, sample_weight=MASKED)),
    ("`delta` has masked", lambda: losses.log_cosh(X, Y, delta=np.ma.masked)),
    ("`b` has masked", lambda: losses.sum_exp(X, MASKED)),
    ("`strength` has masked", lambda: prox.l1(MASKED)),
    ("`x0` has masked", lambda: jaxscl.minimize(jnp.sum, None, MASKED)),
    ("`X` .* dates", lambda: losses.squared(DATES[:, None], Y)),
    ("`X` .* dates", lambda: losses.squared([[date, 1.0] for date in DATES], Y)),
    ("`X` .* dates", lambda: losses.squared(pd.DataFrame({"t": DATES, "x": Y}), Y)),
    ("`X` .* dates", lambda: losses.squared(pd.DataFrame({"t": DATES, "x": TICKS}), Y)),
    ("`y` .* dates", lambda: losses.squared(X, DATES - DATES[0])),
    ("`y` .* dates", lambda: losses.squared(X, pd.Series(DATES).dt.tz_localize("UTC"))),
    ("`y` .* dates", lambda: losses.squared(X, [datetime.date(2024, 1, 1)] * 40)),
    ("`y` must hold real", lambda: losses.squared(X, np.zeros(40, [("a", float)]))),
    (
        "`X` must be finite",
        lambda: as_design("X", pd.DataFrame({0: sparse_column([1, None], np.nan)})),
    ),
    ("`X` must be a matrix", lambda: as_design("X", pd.DataFrame(index=range(3)))),
    ("`X` must be within the range", lambda: losses.squared(X * 1e40, Y)),
    ("`y` must be within the range", lambda: losses.squared(X, Y * 1e40)),
    ("`delta` must be between", lambda: losses.log_cosh(X, Y, delta=1e-50)),
    ("`offset` is too large", lambda: losses.poisson(X, TICKS, offset=FAR)),
    ("`y` is too large.*intercept=True", lambda: losses.squared(np.c_[X, np.ones(40)], FAR)),
    ("`X` is too large.*intercept=True", lambda: losses.logistic(np.c_[FAR, np.ones(40)], Y > 0)),
    ("`b` is too large", lambda: losses.log_sum_exp(X, FAR)),
    ("`y` is too large", lambda: losses.linear_model(lambda z, y: (z - y) ** 2, X, FAR, M=0)),
]


@pytest.mark.has_nan
@pytest.mark.parametrize(("message", "call"), REFUSED)
def test_what_cannot_be_read_is_named(message, call):
    with jax.enable_x64(False), pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "hold",
    [
        np.matrix,
        np.ma.masked_array,
        lambda a: pd.DataFrame(a, columns=["nse", "tocsc"][: a.shape[1]]),
        lambda a: pd.DataFrame(a, columns=["is_fully_addressable", "sparse"][: a.shape[1]]),
        lambda a: pd.DataFrame(a).convert_dtypes(),
    ],
)
def test_containers_are_known_by_their_type(hold):
    loss = losses.squared(hold(X), hold(Y[:, None]), sample_weight=hold(TICKS[:, None]))
    assert loss(np.ones(2)) == pytest.approx(np.average((X.sum(1) - Y) ** 2, weights=TICKS) / 2)


@pytest.mark.parametrize(
    ("fills", "stays_sparse"),
    [
        ((False, 0, 0.0), True),
        ((True, 0, 0.0), True),
        ((False, 0, np.nan), True),
        ((False, 0, None), True),
        ((True, 2, 0.0), False),
        ((None, None, 0.0), False),
    ],
)
def test_sparse_frames_of_mixed_types_and_fill_values(fills, stays_sparse):
    columns = TICKS > 30, np.int8(OTHER), np.maximum(NOISE, 0)
    held = [a if f is None else sparse_column(a, f) for a, f in zip(columns, fills, strict=True)]
    design = as_design("X", pd.DataFrame(dict(enumerate(held))).set_axis(list("aab"), axis=1))
    assert isinstance(design, Sparse) == stays_sparse
    np.testing.assert_allclose(entries(design), np.column_stack(columns), atol=1e-14)


@pytest.mark.parametrize("shape", [(0,), (1,), (0, 2), (2, 0), (1, 1)])
def test_branches_in_empty_and_one_member_batches(shape):
    def double(x):
        return when(x > 0, lambda: sequentially(lambda x: 2 * x)(x), x)

    for _ in shape:
        double = jax.vmap(double)
    np.testing.assert_array_equal(double(jnp.ones(shape)), np.full(shape, 2.0), strict=True)


def test_an_empty_sweep_and_its_gradient():
    def solve(strength):
        return jaxscl.minimize(losses.squared(X, Y, intercept=True), prox.l1(strength)).x.coef

    assert jax.eval_shape(jax.vmap(jax.jacrev(solve)), jnp.zeros(0)).shape == (0, 2)
    assert jax.vmap(solve)(jnp.zeros(0)).shape == (0, 2)


@pytest.mark.slow
@pytest.mark.cpu_only
def test_sharded_integers_far_from_zero():
    rows = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    with jax.enable_x64(False):
        data = np.int32(X + np.array([2 * 10**9, 0])), np.int32(TICKS + 2 * 10**9), TICKS > 9
        far_X, far_y, weights = jax.device_put(data, rows)
        loss = losses.squared(far_X, far_y, intercept=True, sample_weight=weights)
        np.testing.assert_allclose(jaxscl.prox_gradient(loss).x.coef, [1, 0], atol=1e-3)


@pytest.mark.parametrize(
    "labels", [[10, 20, 75], [0.5, 1.5, 2.5], list("abc"), [True, False, True]]
)
def test_a_category_is_not_fitted_as_a_number(labels):
    frame = pd.DataFrame({"age": [1.0, 2.0, 3.0], "zip": pd.Categorical(labels)})
    with pytest.raises(TypeError, match=r"'zip' holds categories.*get_dummies"):
        losses.squared(frame, np.ones(3))
    encoded = pd.get_dummies(frame, drop_first=True, dtype=float)
    assert as_design("X", encoded).shape == (3, len(set(labels)))


def _own_squares(data, targets):
    return lambda w: jnp.sum((data @ w - targets) ** 2)


@pytest.mark.parametrize(
    "build", [losses.squared, lambda X, y: losses.squared(sp.csr_array(X), y), _own_squares]
)
@pytest.mark.parametrize("solver", [jaxscl.minimize, jaxscl.prox_gradient])
def test_a_column_whose_squares_underflow_is_refused_unless_a_penalty_holds_it(build, solver):
    start, targets = np.zeros(2, np.float32), Y.astype(np.float32)
    with jax.enable_x64(False):
        for units in ([1e-21, 1e-21], [1, -1e-21]):
            loss = build((X * units).astype(np.float32), targets)
            with pytest.raises(ValueError, match=r"squares underflow\. Rescale it"):
                solver(loss, prox.elastic_net(0.0, 0.5), start)
        for l1_ratio in (0.0, 1.0):
            found = solver(loss, prox.elastic_net(1e-6, l1_ratio), start).raise_if_failed().x
            np.testing.assert_allclose(found, [TICKS @ Y / (TICKS @ TICKS), 0], atol=1e-4)


@pytest.mark.parametrize(
    "fun",
    [lambda w, n: w.reshape(n, -1).sum(), lambda w, n: w[:n].sum(), lambda w, n: w.sum(n - 2)],
)
def test_a_numpy_integer_is_no_shape(fun):
    with pytest.raises(TypeError, match=r"`args` holds np.int64\(2\).*`int\(n\)`"):
        jaxscl.minimize(jaxscl.Loss(fun, args=(np.int64(2),)), None, np.zeros(4))
    with pytest.raises(TypeError, match="cannot be evaluated at `x0`"):
        jaxscl.minimize(jaxscl.Loss(lambda w, n: n * w @ X, args=(np.int64(2),)), None, np.zeros(4))


@pytest.mark.parametrize(
    "solver", [jaxscl.minimize, jaxscl.prox_gradient, jaxscl.prox_quasi_newton]
)
@pytest.mark.slow
def test_a_row_loss_needs_no_M(solver):
    def softplus_poisson(z, y):
        return jax.nn.softplus(z) - y * jnp.log(jax.nn.softplus(z))

    loss = losses.linear_model(softplus_poisson, [[1.0], [1.0]], [1.0, 3.0], M=None)
    assert loss.M_f is None
    for step in ("auto", "paper"):
        np.testing.assert_allclose(solver(loss, step=step).x, np.log(np.expm1(2)), rtol=1e-5)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (pl.Series(["10", "20", "10"], dtype=pl.Categorical), "categories"),
        (pl.Series(["10", "20", "10"]), "text"),
        (pl.Series([1, 2, 3], dtype=pl.Date), "dates"),
        (pl.Series([1, None, 3], dtype=pl.Duration), "durations"),
    ],
)
def test_a_column_that_holds_no_amounts_is_named_in_any_frame(values, kind):
    frame = pl.DataFrame({"size": [1.0, 2, 3], "odd": values})
    for held in (frame, frame.to_arrow(), frame.to_pandas()):
        with pytest.raises(TypeError, match=f"`X`.*column 'odd' holds.*{kind}"):
            losses.squared(held, [1, 2, 3])
    with pytest.raises(TypeError, match="`y` must hold real numbers"):
        losses.squared(frame[:, :1], values)
