"""A smooth convex loss, and the sums, multiples and compositions that carry its M_f along."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxscl._types import Array, Data, Flag, LossLike, PyTree, Scalar
from jaxscl.backend.devices import is_traced
from jaxscl.backend.precision import full_precision
from jaxscl.capture.tracing import Hoisted, hoist
from jaxscl.data.checks import as_numbers, require, require_finite, require_shape
from jaxscl.data.convert import as_design, as_row_constants
from jaxscl.data.design import Design
from jaxscl.linalg.complex import as_complex, real_parts
from jaxscl.linalg.trees import flat_dtype, is_floating, shapes_of, unraveller
from jaxscl.losses.arguments import require_intact, require_no_dates, require_no_integer_as_shape
from jaxscl.oracles.oracle import Oracle
from jaxscl.structure.program import Program
from jaxscl.structure.reading import read


class _PairError(ValueError):
    """The function's result and `has_aux` disagree."""


class Loss:
    """A smooth convex function `fun(x, *args)` with |φ'''| ≤ M_f ‖u‖ φ'' along every line x + tu.

    `M_f` and `args` are pytree leaves, so new data of the same shape compiles nothing. Without
    `M_f`, the solvers estimate it on the way. With `convex=False` the function may curve
    downwards, and a solve ends at a stationary point. With `has_aux=True` it returns a pair, whose
    second item at the solution is `solution.aux`. Calling the loss gives the value alone.

    >>> loss = jaxscl.Loss(lambda x, c: jnp.sum(jnp.exp(x) - c * x), M_f=1.0, args=(2.0,))
    >>> print(loss(jnp.zeros(3)))
    3.0
    """

    # The attributes that hold arrays, and those that belong to the pytree's structure.
    _leaves: ClassVar[tuple[str, ...]] = ("M_f", "args")
    _statics: ClassVar[tuple[str, ...]] = ("fun", "convex", "has_aux")
    convex, has_aux = True, False
    fun: Callable[..., jax.Array]
    M_f: Scalar | None
    args: tuple[Any, ...]

    def __init__(
        self,
        fun: Callable[..., jax.Array],
        M_f: Scalar | None = None,
        args: Sequence[object] = (),
        *,
        convex: bool = True,
        has_aux: bool = False,
    ) -> None:
        if not callable(fun):
            raise TypeError(
                f"`loss` must be a function of the variable, but it is a {type(fun).__name__}. "
                "Pass the function itself, or one of `jaxscl.losses`."
            )
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"`args` must be a tuple, but it is a {type(args).__name__}. "
                "For one argument write `args=(data,)`."
            )
        if type(fun) is Loss:  # one from the decorator, which now gets its data
            M_f, convex = fun.M_f if M_f is None else M_f, convex and fun.convex
            has_aux, args, fun = has_aux or fun.has_aux, (*fun.args, *args), fun.fun
        self.fun, self.convex, self.has_aux = fun, bool(convex), bool(has_aux)
        self.M_f = M_f if M_f is None else as_constant("M_f", M_f)
        self.args = tuple(args)

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __call__(self, x: PyTree, *data: Any, **named: Any) -> jax.Array:
        return self._value_of(self.fun(x, *self.args, *data, **named))

    def _value_of(self, result: Any) -> jax.Array:
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if is_pair and not self.has_aux:
            raise _PairError(
                "`loss` must return one number, but it returned a pair. If the second item is an "
                "extra result, pass `jaxscl.Loss(loss, has_aux=True)`, and read `solution.aux`."
            )
        if self.has_aux and not is_pair:
            raise _PairError("With `has_aux=True`, `loss` must return a pair: `value, aux`.")
        return result[0] if self.has_aux else result

    def _aux(self, x: PyTree) -> PyTree:
        return self.fun(x, *self.args)[1] if self.has_aux else None

    def __add__(self, other: "LossLike | Scalar") -> "Loss":
        """The sum with another loss or a number. It has the larger M_f."""
        if hasattr(type(other), "prox"):
            raise TypeError("A penalty cannot be added to a loss. Pass it to the solver as `prox`.")
        if not callable(other):
            return Combined(_shifted, self.M_f, (self, _as_number("constant", other)))
        other = as_loss(other)
        M_f = None if self.M_f is None or other.M_f is None else jnp.maximum(self.M_f, other.M_f)
        return Combined(_summed, M_f, (self, other))

    def __mul__(self, factor: Scalar) -> "Loss":
        """The multiple by a number that is not negative. It keeps M_f."""
        factor = _as_number("factor", factor)
        require("factor", factor, lambda c: c >= 0, "zero or more", "A negated loss is not convex.")
        return Combined(_scaled, self.M_f, (self, factor))

    def __truediv__(self, divisor: Scalar) -> "Loss":
        """The quotient by a positive number. It keeps M_f."""
        divisor = _as_number("divisor", divisor)
        require("divisor", divisor, lambda c: c > 0, "above zero", "A negated loss is not convex.")
        return self * (1 / divisor)

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None  # so that `numpy_number * loss` comes here too

    def compose(self, A: Data, b: Data = None) -> "Loss":
        """The loss x ↦ f(Ax + b). Its M_f is ‖A‖₂ times that of f."""
        A = as_design("A", A)
        b = as_row_constants(b, A)
        return Combined(_composed, None if self.M_f is None else self.M_f * A.norm(), (self, A, b))

    def __repr__(self) -> str:
        return f"Loss({getattr(self.fun, '__name__', self.fun)}, M_f={self.M_f})"

    def _zeros(self) -> PyTree:
        """The variable at zero, or None if its shape is not known."""
        return None

    def _is_by_class(self) -> bool:
        """Whether the coefficients are known to be a matrix of features by classes."""
        return False

    def _is_quadratic(self) -> bool:
        """Whether the Hessian is known to be the same everywhere."""
        return False

    def _has_kinks(self) -> bool:
        """Whether it is a built-in loss that is not smooth."""
        return False

    def _first_guess(self, zeros: PyTree) -> PyTree:
        """The start if the caller gave none."""
        return zeros

    def _fit(self, like: PyTree) -> "Loss":
        """This loss with every array that it uses as a leaf. Raises if `like` does not suit it."""
        leaves, structure = jax.tree.flatten(self.args)
        # Strings and Python integers, such as an axis or a count, stay part of the program.
        is_data = [isinstance(a, float | np.ndarray | np.generic | jax.Array) for a in leaves]
        data = [leaf for leaf, flag in zip(leaves, is_data, strict=True) if flag]

        def fun(x: PyTree, data: list[Array]) -> jax.Array:
            given = iter(data)
            merged = (next(given) if flag else a for a, flag in zip(leaves, is_data, strict=True))
            return self._value_of(self.fun(as_complex(x), *jax.tree.unflatten(structure, merged)))

        require_no_dates(data)
        try:
            hoisted, output = hoist(fun, shapes_of(like), data, owner=self.fun, with_numbers=True)
        except (TypeError, ValueError, IndexError) as error:
            require_no_integer_as_shape(self.fun, shapes_of(like), self.args, error)
            if type(error) not in (TypeError, ValueError):  # JAX's own kinds explain themselves
                raise
            if "required positional argument" in str(error):
                raise TypeError(
                    f"`loss` takes more than the variable: {error}. Pass its data as "
                    "`jaxscl.Loss(loss, args=(X, y))`."
                ) from error
            raise type(error)(
                f"`loss` cannot be evaluated at `x0`, which has shape "
                f"{jax.tree.map(np.shape, real_parts(like))}: {error} Check both against the "
                "data's shapes."
            ) from error
        if getattr(output, "shape", None) != () or not is_floating(output):
            raise ValueError(
                f"`loss` must return one floating-point number, but it returned {output}. "
                "Take the sum or the mean of its terms, and of complex ones `.real` or `abs`."
            )
        require_intact(data, hoisted.program.as_traced)
        if not is_traced(self):
            return Fitted(_apply, self.M_f, (hoisted, data, False), convex=self.convex)
        # A solution does not depend on M_f, whose own derivative may be NaN at a zero row.
        args = hoisted, data, self._is_invalid()
        return Fitted(_apply, jax.lax.stop_gradient(self.M_f), args, convex=self.convex)

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        """The fitted loss as the solvers see it.

        It `centres` its columns only if no penalty covers the intercept. If the method
        `is_published`, it keeps to the user's coordinates and to r = M_f‖d‖.
        """
        unravel, dtype = unraveller(like), flat_dtype(like)
        M_f = None if self.M_f is None else jnp.asarray(self.M_f, dtype)
        return Oracle.of(
            lambda x: self(unravel(x)).astype(dtype), M_f=M_f, may_curve_down=not self.convex
        )

    def _has_nan(self) -> Flag:
        """Whether there is a NaN that evaluating the loss would not show."""
        return False

    def _require_finite_data(self) -> None:
        """Names the data as the cause of a solve that met NaN, if they are."""
        arrays = [a for a in jax.tree.leaves(self.args) if isinstance(a, np.ndarray | jax.Array)]
        require_finite("args", [array for array in arrays if is_floating(array)])

    def _is_invalid(self) -> jax.Array:
        """The constructor's checks again, for numbers that it could not see."""
        return jnp.asarray(self.M_f is not None and self.M_f < 0)


def _apply(x: PyTree, hoisted: Hoisted, data: list[Array], is_invalid: Flag) -> jax.Array:
    return hoisted(x, data)


def _evaluate(program: Program, x: PyTree, data: list[Array]) -> jax.Array:
    given = zip((*program.variables, *program.data), (*jax.tree.leaves(x), *data), strict=True)
    return program.evaluate(program.results, dict(given))[0]


def _register(cls: type[Loss]) -> None:
    def flatten(loss: Loss) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        return [getattr(loss, n) for n in cls._leaves], tuple(
            getattr(loss, n) for n in cls._statics
        )

    def unflatten(statics: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> Loss:
        loss = object.__new__(cls)  # JAX passes placeholders, which `__init__` would refuse
        vars(loss).update(zip(cls._statics + cls._leaves, (*statics, *leaves), strict=True))
        return loss

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


_register(Loss)


class Fitted(Loss):
    """A traced function. Its `args` are that, its arrays, and whether its numbers are invalid."""

    @property
    def data(self) -> list[Array]:
        """The inputs of the traced program, other than x."""
        return [*self.args[0].captured, *self.args[1]]

    def _is_invalid(self) -> jax.Array:
        return jnp.asarray(self.args[-1])

    def _oracle(self, like: PyTree, centres: bool, is_published: bool) -> Oracle:
        loss, (hoisted, args, _) = self, self.args
        if hoisted.program.takes_roots:  # at zero, the square of a root has no second derivative
            program = read(hoisted.program, len(hoisted.captured), len(args)).program
            loss = Fitted(functools.partial(_evaluate, program), self.M_f, (self.data,))
            loss.convex = self.convex
        oracle = Loss._oracle(loss, like, centres, is_published)
        return dataclasses.replace(oracle, may_be_wrong=hoisted.program.alters_derivatives)

    def _fit(self, like: PyTree) -> Loss:
        return self


class Combined(Loss):
    """A loss whose `args` hold other losses."""

    def __init__(
        self, fun: Callable[..., jax.Array], M_f: Scalar | None, args: Sequence[object]
    ) -> None:
        super().__init__(fun, M_f, args)
        self.convex = all(part.convex for part in self._parts())
        if any(part._has_kinks() for part in self._parts()):
            raise TypeError(
                "`quantile` and `hinge` cannot be added to, scaled or composed. Put a ridge or an "
                "L1 term into `prox` and scale that, or stack the rows and use `sample_weight`."
            )

    def _parts(self) -> list[Loss]:
        return [arg for arg in self.args if isinstance(arg, Loss)]

    def _zeros(self) -> PyTree:
        if self.fun is _composed:
            return np.zeros(self.args[1].shape[1], self.args[1].dtype)
        return next((z for part in self._parts() if (z := part._zeros()) is not None), None)

    def _aux(self, x: PyTree) -> PyTree:
        """That of the part which has one, or the pair of both."""
        if self.fun is _composed and has_aux(self):
            with full_precision():
                x = self.args[1].times(x) + self.args[2]
        found = tuple(part._aux(x) for part in self._parts() if has_aux(part))
        return found[0] if len(found) == 1 else found or None

    def _is_by_class(self) -> bool:
        return any(part._is_by_class() for part in self._parts())

    def _is_invalid(self) -> jax.Array:
        faults = [part._is_invalid() for part in self._parts()]
        return jnp.any(jnp.array([*faults, self.fun is _scaled and self.args[1] < 0]))

    def _require_finite_data(self) -> None:
        for part in self._parts():
            part._require_finite_data()


def has_aux(loss: Loss) -> bool:
    return any(map(has_aux, loss._parts())) if isinstance(loss, Combined) else loss.has_aux


def _summed(x: PyTree, first: Loss, second: Loss) -> jax.Array:
    return first(x) + second(x)


def _shifted(x: PyTree, loss: Loss, constant: Scalar) -> jax.Array:
    value = loss(x)
    return value + jnp.asarray(constant, value.dtype)


def _scaled(x: PyTree, loss: Loss, factor: Scalar) -> jax.Array:
    value = loss(x)
    return value * jnp.asarray(factor, value.dtype)


def _composed(x: jax.Array, loss: Loss, A: Design, b: jax.Array) -> jax.Array:
    with full_precision():
        return loss(A.times(x) + b)


def _as_number(name: str, value: Scalar) -> Scalar:
    require_shape(name, as_numbers(name, value), (), "one number")
    require_finite(name, value)
    return float(value) if isinstance(value, int) else value


def as_loss(loss: LossLike) -> Loss:
    return loss if isinstance(loss, Loss) else Loss(loss)


def as_constant(name: str, value: Scalar) -> Scalar:
    require_shape(name, value, (), "one number. Take the largest over the rows")
    remedy = "Pass a bound on |φ'''| / (‖u‖ φ'')."
    require(name, value, lambda m: (m >= 0) & (m < np.inf), "finite and zero or more", remedy)
    return float(value) if isinstance(value, int) else value


def self_concordant_like(M_f: Scalar, *, has_aux: bool = False) -> Callable[[LossLike], Loss]:
    """The decorator form of `Loss`: declares that |φ'''| ≤ M_f ‖u‖ φ'' along every line x + tu.

    A function that also takes data gets them from `Loss(loss, args=...)`, which keeps this M_f.
    `has_aux` is as for `Loss`.

    >>> @jaxscl.self_concordant_like(M_f=1.0)
    ... def loss(x):
    ...     return jnp.sum(jnp.exp(x) - 2 * x)
    >>> print(jaxscl.minimize(loss, None, jnp.zeros(1)).x.round(3))
    [0.693]
    """
    if callable(M_f):
        raise TypeError("`M_f` is missing. Write `@jaxscl.self_concordant_like(M_f=...)`.")
    return functools.partial(Loss, M_f=as_constant("M_f", M_f), has_aux=has_aux)
