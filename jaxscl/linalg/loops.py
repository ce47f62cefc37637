"""Loops and sums that compile to few kernels, since a first call waits for each of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxscl.linalg.batching import any_member, batched_alike
from jaxscl.linalg.devices import by_device
from jaxscl.linalg.fusion import constant, fused, least
from jaxscl.linalg.meshes import has_explicit_axes, mesh_of, on_mesh, varying
from jaxscl.linalg.trees import select

T = TypeVar("T")

_LONGEST_JOINT_SUM = 2048  # terms: it runs in order, which is slow and loses digits
_FOLDS = (8, 10, 12, 9, 14, 7, 6, 5, 11, 13, 4)  # so a longer one is first cut into such parts
_LONGEST_PLAIN_SUM = 32  # terms, which XLA sums in one kernel
_UNROLLED = 4  # turns of a burst, which then share the kernel that counts them
BURST = 4  # turns of a cheap loop that an accelerator takes before the host tests its bound


def totals(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each array along its first axis, all in one pass."""
    return survey(terms, ())


def maxima(*terms: jax.Array) -> tuple[jax.Array, ...]:
    """The largest entry of each vector, all in one pass. For booleans it is `any`."""
    return survey((), terms)


def survey(summed: Sequence[jax.Array], maximised: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """`totals` of some arrays and then `maxima` of others, all in one pass."""
    if has_explicit_axes() or mesh_of([*summed, *maximised]):
        return (
            *(a.sum(axis=0, dtype=a.dtype) for a in summed),
            *(a.max(axis=0) for a in maximised),
        )
    return _survey(tuple(summed), tuple(maximised))


@jax.jit
def _survey(summed: tuple[jax.Array, ...], maximised: tuple[jax.Array, ...]) -> Any:
    terms = [*summed, *maximised]
    if len(terms) == 1:  # alone, it would take three kernels
        return lax.optimization_barrier(_survey(summed * 2, maximised * 2))[:1]
    # Each entry of a folded sum is like the others, so there the errors of a long run add up.
    longest = (
        _LONGEST_JOINT_SUM if len(terms[0]) <= 16 * _LONGEST_JOINT_SUM else _LONGEST_JOINT_SUM // 8
    )
    while len(terms[0]) > longest:
        # A few long rows. XLA combines those in vector registers, unless it has to pad them.
        size = len(terms[0])
        count = next((count for count in _FOLDS if size % count == 0), _FOLDS[0])
        even = size - size % count
        rows = _reduce([a[:even].reshape(count, -1, *a.shape[1:]) for a in terms], len(summed))
        pairs = zip(rows, terms, strict=True)
        terms = [row if even == size else lax.concatenate([row, a[even:]], 0) for row, a in pairs]
    return _reduce(terms, len(summed))


@jax.custom_jvp
def accurate_sum(terms: jax.Array) -> jax.Array:
    """For a value of f, whose last digits tell whether a step gained. It takes two kernels."""
    if not _is_tree(terms):
        return terms.sum()
    window = -(-len(terms) // _LONGEST_PLAIN_SUM)
    zero, padding = np.zeros((), terms.dtype), [(0, -len(terms) % window)]
    return lax.reduce_window(terms, zero, lax.add, (window,), (window,), padding).sum()


accurate_sum.defjvps(lambda change, *_: change.sum())


@jax.custom_jvp
def column_sums(terms: jax.Array) -> jax.Array:
    """`totals` of one array, with a derivative. XLA's own sum is slow on short columns."""
    return totals(terms)[0]


column_sums.defjvps(lambda change, *_: change.sum(axis=0))


def inner(vector: jax.Array | None, values: jax.Array) -> jax.Array:
    """values @ vector, in one kernel. Unlike `totals` it can be differentiated and transposed."""
    return _short_inner(vector, values) if _is_tree(values) else _plain_inner(vector, values)


def _plain_inner(vector: jax.Array | None, values: jax.Array) -> jax.Array:
    return values.sum(axis=-1) if vector is None else jnp.inner(values, vector, precision="highest")


@jax.jit
def _short_inner(vector: jax.Array | None, values: jax.Array) -> jax.Array:
    def by_two_rows(vector: jax.Array | None, values: jax.Array) -> jax.Array:
        """A product with one row would be turned into a sum."""
        row = np.ones((), values.dtype) if vector is None else vector
        rows = lax.optimization_barrier(jnp.broadcast_to(row, (2, values.shape[-1])))
        return jnp.inner(rows, values, precision="highest")[0]

    return by_device(vector, values, cpu=by_two_rows, accelerator=_plain_inner)


def sum_of_rows(values: jax.Array) -> jax.Array:
    """It adds in order, as a product does. Like terms may so lose two digits."""
    return inner(None, values)


def plain_sum(terms: jax.Array) -> jax.Array:
    """For use in native code, where XLA allows neither a tree of sums nor a joint one."""
    if _is_tree(terms):
        rows = jnp.pad(terms, (0, -len(terms) % _LONGEST_PLAIN_SUM)).reshape(-1, _LONGEST_PLAIN_SUM)
        terms = functools.reduce(jnp.add, list(rows))
    return terms.sum()


def _is_tree(values: jax.Array) -> bool:
    """Whether XLA would sum these by a tree of up to three kernels."""
    is_short = _LONGEST_PLAIN_SUM < values.shape[-1] <= _LONGEST_JOINT_SUM
    return is_short and not (has_explicit_axes() or mesh_of(values))


def _identity(dtype: Any, is_summed: bool) -> np.ndarray:
    return np.zeros((), dtype) if is_summed else least(dtype)


def _reduce(terms: list[jax.Array], num_summed: int) -> tuple[jax.Array, ...]:
    kinds = [(term.dtype, index < num_summed) for index, term in enumerate(terms)]
    identities = {kind: constant(_identity(*kind)) for kind in dict.fromkeys(kinds)}
    rules = [lax.bitwise_or if t.kind == "b" else lax.add if adds else lax.max for t, adds in kinds]

    def combine(left: Any, right: Any) -> tuple[jax.Array, ...]:
        return tuple(rule(a, b) for rule, a, b in zip(rules, left, right, strict=True))

    return lax.reduce(tuple(terms), tuple(identities[kind] for kind in kinds), combine, (0,))


def largest(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest entry of a vector and its index, in one pass."""

    def combine(left: Any, right: Any) -> tuple[jax.Array, ...]:
        return tuple(lax.select(right[0] > left[0], b, a) for a, b in zip(left, right, strict=True))

    firsts = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota(jnp.int32, len(values))), firsts, combine, (0,))


def either(*findings: Any) -> Any:
    """Their `or`, which spends no operation on one that is plainly False."""
    return functools.reduce(jnp.logical_or, [a for a in findings if a is not False] or [False])


def anywhere(*masks: Any) -> jax.Array:
    """Whether any entry of any of the boolean pytrees is true."""
    leaves = [jnp.asarray(mask) for mask in jax.tree.leaves(masks) if mask is not False]
    is_short = [1 < mask.size <= _LONGEST_JOINT_SUM and mesh_of(mask) is None for mask in leaves]
    found = [
        maxima(mask.ravel())[0] if short else mask.any() if mask.ndim else mask
        for mask, short in zip(leaves, is_short, strict=True)
    ]
    return functools.reduce(jnp.logical_or, found) if found else jnp.array(False)


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], start: T) -> T:
    """As `lax.while_loop`, in few kernels."""
    return repeat_while(goes_on, lambda old: select(goes_on(old), advance(old), old), start)


def repeat_while(
    goes_on: Callable[[T], Any], advance: Callable[[T], T], start: T, burst: int = 1
) -> T:
    """For an `advance` that itself holds still the results of a batch's finished members.

    So a spare turn does no harm, and an accelerator takes `burst` of them for each wait.
    """
    start = varying(start, start)

    def is_running(state: T) -> jax.Array:
        return any_member(goes_on(state))

    if has_explicit_axes():
        return lax.while_loop(is_running, lambda old: on_mesh(advance(old)), on_mesh(start))
    return lax.while_loop(is_running, fused_on_cpu(advance, burst), batched_alike(start))


def fused_on_cpu(fun: Callable[..., T], burst: int = 1) -> Callable[..., T]:
    """A GPU would launch a copy for each result of a fused kernel, so it gets `fun` as it is."""
    once = jax.jit(fun)  # so that both devices share one trace
    plain = once if burst == 1 else _repeated(once, burst, _UNROLLED)
    return functools.partial(by_device, cpu=fused(once), accelerator=plain)


def repeated(turn: Callable[[T], T], start: T, count: int) -> T:
    """`count` turns. An accelerator would launch a kernel to count each, so it unrolls them."""
    once = jax.jit(turn)
    loop = functools.partial(_repeated, once, count)
    return by_device(varying(start, start), cpu=loop(), accelerator=loop(count))


def _repeated(turn: Callable[[T], T], count: int, unroll: int = 1) -> Callable[[T], T]:
    def advance(old: T, _: None) -> tuple[T, None]:
        return turn(old), None

    return lambda start: lax.scan(advance, start, length=count, unroll=unroll)[0]
