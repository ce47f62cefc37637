"""What is assumed of each operation holds in JAX's own evaluation, at random parameters."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse
from jax.extend import core

from jaxscl import Loss, minimize
from jaxscl.data.convert import as_design
from jaxscl.losses.structured import structure_of, with_structure
from jaxscl.structure import primitives
from jaxscl.structure.flattening import flatten
from jaxscl.structure.owners import NOBODY, PICKED, move, numbered, trace_owners
from tests.structure.test_reading import read_and_check


def draw_operation(name, rng):
    """A shape, and a function of an array of that shape that uses this primitive."""
    rank = rng.integers(2, 4)
    shape = tuple(rng.integers(1, 4, rank).tolist()) if rng.random() < 0.5 else (2,) * rank
    axis, order = int(rng.integers(rank)), rng.permutation(rank).tolist()
    axes = sorted(order[: rng.integers(1, rank + 1)])
    places = rng.permutation(rank + 1)[:rank].tolist()
    wider = [shape[places.index(a)] if a in places else 2 for a in range(rank + 1)]
    starts, strides = [int(rng.integers(n)) for n in shape], rng.integers(1, 3, rank).tolist()
    padding = [(int(rng.integers(-1, 3)), *rng.integers(1, 3, 2).tolist()) for _ in shape]
    reps, other = rng.integers(1, 3, rank).tolist(), rng.normal(size=shape)
    indices = rng.integers(-shape[axis] - 1, shape[axis] + 2, 4)
    mode = str(rng.choice(["clip", "fill", "wrap"]))
    batch = [a for a in order[:1] if a not in axes]
    return shape, {
        "broadcast_in_dim": lambda x: lax.broadcast_in_dim(x, wider, places),
        "reshape": lambda x: lax.reshape(x, (*shape[1:], 1, shape[0]), order),
        "squeeze": lambda x: lax.squeeze(jnp.expand_dims(x, axis), [axis]),
        "transpose": lambda x: lax.transpose(x, order),
        "rev": lambda x: lax.rev(x, axes),
        "slice": lambda x: lax.slice(x, starts, shape, strides),
        "split": lambda x: lax.split(x, [starts[axis], shape[axis] - starts[axis]], axis)[1],
        "concatenate": lambda x: lax.concatenate([x, lax.rev(x, axes)], axis),
        "pad": lambda x: lax.pad(x, x[(0,) * rank], padding),
        "stack": lambda x: jnp.stack([x, lax.rev(x, axes)], axis),
        "unstack": lambda x: jnp.unstack(x, axis=axis)[-1],
        "tile": lambda x: jnp.tile(x, reps),
        "copy": jnp.copy,
        "name": lambda x: checkpoint_name(x, "x"),
        "convert_element_type": lambda x: x.astype(jnp.float32),
        "reduce_sum": lambda x: x.sum(axes),
        "reduce_max": lambda x: x.max(axes),
        "reduce_prod": lambda x: x.prod(axes),
        "cumsum": lambda x: lax.cumsum(x, axis, reverse=strides[0] == 1),
        "cumlogsumexp": lambda x: lax.cumlogsumexp(x, axis, reverse=strides[0] == 1),
        "dot_general": lambda x: lax.dot_general(x, other, ((axes, axes), (batch, batch))),
        "gather": lambda x: jnp.take(x, indices, axis, mode=mode, fill_value=3.0),
        "scatter-add": lambda x: jnp.asarray(other).at[indices].add(x[:1], mode="drop"),
        "scatter": lambda x: x.at[indices[0]].set(other[0]),
        "dynamic_slice": lambda x: lax.dynamic_slice_in_dim(x, jnp.asarray(indices[0]), 1, axis),
        "dynamic_update_slice": lambda x: lax.dynamic_update_slice(other, x, starts),
        "reduce_window_sum": lambda x: lax.reduce_window(x, 0.0, lax.add, reps, strides, "SAME"),
        "fft": lambda x: jnp.fft.fft(x, axis=axis).imag,
        "select_n": lambda x: jnp.where(other > 0, x, lax.rev(x, axes)),
        "div": lambda x: other / x if strides[0] == 1 else x / other,
    }[name]


OTHERS = (
    "reduce_sum reduce_max reduce_prod cumsum cumlogsumexp dot_general gather scatter-add scatter "
    "dynamic_slice dynamic_update_slice reduce_window_sum fft select_n div"
)


def draws(name, count):
    for seed in range(count):
        rng = np.random.default_rng(seed)
        shape, fun = draw_operation(name, rng)
        jaxpr = jax.make_jaxpr(fun)(np.zeros(shape)).jaxpr
        yield rng, shape, fun, flatten(jaxpr, [False] * len(jaxpr.constvars) + [True])


@pytest.mark.parametrize("name", sorted(primitives.MOVES))
def test_entries_move_as_in_jax(name):
    for _, shape, fun, program in draws(name, 8):
        (x,), (result,) = program.variables, program.results
        (found,) = program.evaluate([result], {x: numbered(x)}, move)
        wanted = jax.jit(fun)(numbered(x).astype(float))
        np.testing.assert_array_equal(np.broadcast_to(found, wanted.shape), wanted, str(shape))


@pytest.mark.parametrize("name", OTHERS.split())
def test_degrees_and_owners_agree_with_the_jacobian(name):
    for rng, shape, fun, program in draws(name, 5):
        x, d = rng.normal(size=(2, *shape))
        jacobian, rise = jax.jit(lambda x, d, f=fun: (jax.jacfwd(f)(x), f(x + d) - f(x)))(x, d)
        jacobian, (result,) = np.reshape(jacobian, (rise.size, x.size)), program.results
        if result.degree == 1:
            np.testing.assert_allclose(jacobian @ d.ravel(), rise.ravel(), atol=1e-9)
        rows = np.indices(shape)[0]
        owners = trace_owners(program, {program.variables[0]: rows}).owners.get(result)
        if owners is not None and owners.max(initial=NOBODY) < PICKED:
            is_foreign = np.broadcast_to(owners, rise.shape).reshape(-1, 1) != rows.reshape(1, -1)
            assert not jacobian[is_foreign].any()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.crossed("seed")
def test_a_product_is_read_with_its_axes_in_any_order(seed):
    rng = np.random.default_rng(seed)
    data, of_data, of_coef = rng.normal(size=(2, 2, 2, 2)), rng.permutation(4), rng.permutation(3)
    turn, summed = rng.permutation(3).tolist(), [of_data[:2].tolist(), of_coef[:2].tolist()]
    targets = rng.normal(size=(2, 2, 2))

    def loss(W):
        operands = [data, lax.broadcast_in_dim(W, W.shape, turn)]
        order = slice(None, None, 1 if seed % 2 else -1)
        return jnp.cosh(
            lax.dot_general(*operands[order], (summed[order], ((), ()))) - targets
        ).sum()

    assert read_and_check(loss, np.zeros((2, 2, 2))).matrix.has_rows


@pytest.mark.parametrize("shape", [(2, 2), (1, 2, 2)])
@pytest.mark.slow
def test_a_broadcast_that_may_transpose_is_solved_as_jax_evaluates_it(shape):
    """JAX drops the one that keeps the shape, and its reverse mode overlooks the other's order."""
    data, targets = np.random.default_rng(0).normal(size=(2, 5, 2))

    def loss(W):
        moved = lax.broadcast_in_dim(W, shape, (len(shape) - 1, len(shape) - 2)).reshape(2, 2)
        return jnp.sum((data @ moved - targets) ** 2)

    found = minimize(loss, None, np.zeros((2, 2))).x
    np.testing.assert_allclose(loss(found), np.linalg.lstsq(data, targets)[1].sum())


def is_entrywise(primitive):
    """JAX batches such a primitive by one of two rules."""
    from jax._src.interpreters import batching

    rule = batching.fancy_primitive_batchers.get(primitive)
    rules = [rule, *(cell.cell_contents for cell in getattr(rule, "__closure__", None) or ())]
    wanted = batching.broadcast_batcher, batching.vectorized_batcher
    return any(getattr(rule, "func", None) in wanted for rule in rules)


# These act on random keys and raw bits, or place or mark an array, and some change its shape.
NOT_READ = re.compile(
    r"random_(?!gamma)|threefry|philox|.*_edtype|raw_bits|with_memory_space|.*host_local_array"
    "|after_plain_products"
)


def test_every_entrywise_primitive_of_this_jax_is_known():
    gc.unfreeze()
    found = {p.name for p in gc.get_objects() if type(p) is core.Primitive and is_entrywise(p)}
    assert {"exp", "add", "erfc"} <= found
    unknown = found - primitives.ENTRYWISE - primitives.COPIES
    assert not [name for name in sorted(unknown) if not NOT_READ.match(name)]


@pytest.mark.parametrize(
    "of_row",
    [
        lambda z: -jax.scipy.special.log_ndtr(z),
        lambda z: -jax.scipy.stats.nbinom.logpmf(np.arange(3), jnp.exp(z), 0.5),
        lambda z: -jax.scipy.stats.t.logpdf(z, 4.0) - jax.scipy.special.betaln(2.0, jnp.exp(z)),
        lambda z: jnp.log(jnp.i0(z)) + jnp.hypot(z, 1.0) + jnp.ldexp(z, 2),
    ],
)
def test_special_functions_keep_the_rows_apart(of_row):
    data = np.arange(6.0).reshape(3, 2) / 9
    fitted = Loss(lambda w: of_row(data @ w).sum())._fit(np.zeros(2))
    assert structure_of(fitted).matrix.has_rows


def draw_sparse(kind, rng):
    """A 5 × 4 matrix with repeated, negative and padding indices."""
    dtype = rng.choice([np.int8, np.int32, np.int64])

    def indices(size, *shape):
        return rng.integers(-size, size + 1, shape).astype(dtype)

    if kind == "bcsr":
        arrays = rng.normal(size=9), abs(indices(3, 9)), np.array([0, 2, 2, 5, 6, 8], dtype)
        return sparse.BCSR(tuple(map(jnp.asarray, arrays)), shape=(5, 4))
    arrays = {
        "bcoo": (rng.normal(size=9), np.c_[indices(5, 9), indices(4, 9)]),
        "by row": (rng.normal(size=(5, 3)), indices(4, 5, 3, 1)),
        "shared indices": (rng.normal(size=(5, 3)), indices(4, 1, 3, 1)),
        "shared entries": (rng.normal(size=(1, 3)), indices(4, 5, 3, 1)),
    }[kind]
    return sparse.BCOO(tuple(map(jnp.asarray, arrays)), shape=(5, 4))


@pytest.mark.parametrize("kind", ["bcoo", "by row", "shared indices", "shared entries", "bcsr"])
@pytest.mark.slow
def test_a_sparse_matrix_has_the_entries_that_jax_gives_it(kind):
    def entries(matrix):
        return as_design("X", matrix).written_out().T

    for seed in range(3):
        matrix = draw_sparse(kind, np.random.default_rng(seed))
        wanted = matrix.todense()
        np.testing.assert_allclose([entries(matrix), jax.jit(entries)(matrix)], [wanted] * 2)


def test_a_traced_sparse_block_with_padding_beside_a_dense_one():
    rng = np.random.default_rng(0)
    matrix, block, x = draw_sparse("bcoo", rng), rng.normal(size=(5, 2)), rng.normal(size=6)
    matrix = sparse.BCOO((matrix.data, matrix.indices.astype(np.int64)), shape=(5, 4))

    def predictor(matrix):
        fitted = Loss(lambda w: jnp.cosh(matrix @ w[:4] + block @ w[4:]).sum())._fit(x)
        return with_structure(fitted, x).design.times(jnp.asarray(x))

    np.testing.assert_allclose(jax.jit(predictor)(matrix), np.c_[matrix.todense(), block] @ x)
