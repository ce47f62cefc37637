"""What is known of JAX's operations. One that is not listed is non-linear and mixes its entries."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import DTypeLike

DESIGN_PRODUCT = "design_product"  # `Design.times`, which is read as one operation
SPARSE_PRODUCTS = frozenset({"bcoo_dot_general", "bcsr_dot_general"})


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COPIES = _names("copy convert_element_type name")
RESHAPES = COPIES | _names("reshape squeeze transpose broadcast_in_dim")
MOVES = RESHAPES | _names("slice rev split concatenate pad stack unstack tile")
SUMS = _names("add add_any sub")
ENTRYWISE = SUMS | _names(
    """neg mul div rem abs sign max min clamp select_n stop_gradient real imag conj complex
    eq ne lt le gt ge and or not xor is_finite floor ceil round nextafter reduce_precision
    integer_pow pow square one_minus_square sqrt rsqrt cbrt exp exp2 expm1 log log2 log1p logistic
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma
    digamma polygamma igamma igammac bessel_i0e bessel_i1e zeta regularized_incomplete_beta
    sinpi cospi tanpi asinpi acospi atanpi atan2pi exp2m1 log2p1 fma fmuladd polynomial Ldexp Frexp
    igamma_grad_a random_gamma_grad eq_to le_to lt_to bitcast_convert_type clz population_count
    mulhi shift_left shift_right_arithmetic shift_right_logical tie stage xla_metadata_value"""
)
SINGULAR = _names("log log2 sqrt rsqrt cbrt pow div lgamma digamma")  # at zero
REDUCTIONS = _names(
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin"
)
CUMULATIVE = _names("cumsum cumprod cummax cummin cumlogsumexp")
PRODUCTS = SPARSE_PRODUCTS | {"dot_general", DESIGN_PRODUCT}
DENSE_MAPS = _names("dot_general conv_general_dilated fft triangular_solve")
# The linear maps whose results cost more to compute again than to carry along.
COSTLY = PRODUCTS | DENSE_MAPS | _names("gather scatter-add cumsum reduce_window_sum")

_BILINEAR = _names("mul dot_general conv_general_dilated")
_LINEAR = (
    MOVES | SUMS | _names("neg real imag conj complex fft reduce_sum cumsum reduce_window_sum")
)
_FIRST, _LAST = slice(0, 1), slice(-1, None)
# The operands in which an operation is linear while the others are constant.
_LINEAR_IN = {
    **dict.fromkeys(_LINEAR, slice(None)),
    **dict.fromkeys(("div", "gather", "dynamic_slice"), _FIRST),
    **dict.fromkeys((*SPARSE_PRODUCTS, DESIGN_PRODUCT, "triangular_solve"), _LAST),
    **dict.fromkeys(("scatter", "scatter-add"), slice(0, None, 2)),
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(0, 2),
}


def is_linear(name: str, varies: Sequence[bool], dtype: DTypeLike) -> bool:
    """Whether an operation with a result of this type is affine in the operands that vary."""
    if not jnp.issubdtype(dtype, jnp.inexact) or jnp.finfo(dtype).bits < 32:  # it rounds
        return False
    if name in _BILINEAR:
        return sum(varies) == 1
    return name in _LINEAR_IN and sum(varies[_LINEAR_IN[name]]) == sum(varies)


def degree(name: str, degrees: Sequence[float], dtype: DTypeLike) -> float:
    """A result's degree as a polynomial in x, from those of the operands. It may be infinite."""
    if not any(degrees) or is_linear(name, [d > 0 for d in degrees], dtype):
        return max(degrees, default=0)
    is_product = name in _BILINEAR and is_linear(name, [True, False], dtype)
    return sum(degrees) if is_product else math.inf
