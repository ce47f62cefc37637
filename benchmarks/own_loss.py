"""A vmapped sweep of 16 L1 strengths through `minimize`, on losses that are written by hand."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

import jaxscl
from benchmarks import harness
from benchmarks.datasets import DataSet
from benchmarks.reference import problem_of

FRACTIONS = np.geomspace(0.5, 0.01, 16)
SETS = {
    "spellings": (
        *("a1a", "splice", "mushrooms", "svmguide3"),  # tall
        *("colon-cancer", "duke_west", "arcene"),  # wide
        *("w1a", "reuters-acq", "dexter"),  # sparse
    ),
    "softmax": ("dna.scale", "satimage.scale", "vehicle.scale"),
    "poisson": ("nmes1988", "bike-hour", "randhie"),
    "cox": ("splice", "colon-cancer", "madelon"),
}


def by_rows(w: jax.Array, X: Any, y: jax.Array) -> jax.Array:
    if isinstance(X, sparse.BCOO):
        return jax.vmap(lambda z, label: jax.nn.softplus(-label * z))(X @ w, y).mean()
    return jax.vmap(lambda row, label: jax.nn.softplus(-label * jnp.sum(row * w)))(X, y).mean()


SPELLINGS: dict[str, Callable[..., jax.Array]] = {
    "softplus": lambda w, X, y: jax.nn.softplus(-y * (X @ w)).mean(),
    "transposed": lambda w, X, y: jnp.logaddexp(0, -(w @ X.T) * y).sum() / len(y),
    "twice": lambda w, X, y: jnp.mean(jnp.logaddexp(0, X @ w) - jnp.where(y > 0, X @ w, 0)),
    "vmap": by_rows,
    "optax": lambda w, X, y: optax.sigmoid_binary_cross_entropy(X @ w, y > 0).mean(),
}


def seconds_of(solve: Callable[..., Any], data: Any, strengths: Any, errors: Any) -> float:
    """The time of `solve(data, strength, tol)` for all strengths, each to within 1e-6."""
    sweep, _ = harness.compiled(jax.vmap(solve, (None, 0, None)), data, strengths, 0.01)
    timing = harness.time_to_accuracy(
        lambda tol: sweep(data, strengths, tol), lambda x: np.max(errors(x)) <= 1e-6, limit=30
    )
    return timing.seconds


def solving(fun: Callable[..., jax.Array], start: Any) -> Callable[..., Any]:
    def solve(data: Sequence[Any], strength: jax.Array, tol: float) -> Any:
        loss = jaxscl.Loss(fun, args=tuple(data))
        return jaxscl.minimize(loss, jaxscl.prox.l1(strength), start, tol=tol).x

    return solve


def judged(base: Any) -> tuple[jax.Array, Callable[[Any], list[float]]]:
    """The strengths of a sweep, and the errors of its answers."""
    problems = [base.at_fraction(fraction) for fraction in FRACTIONS]
    optima = [problem.optimum() for problem in problems]

    def errors(xs: Any) -> list[float]:
        members = zip(problems, np.asarray(xs), optima, strict=True)
        return [problem.error(x, best) for problem, x, best in members]

    return jnp.array([problem.strength for problem in problems]), errors


def compare_spellings(sets: Sequence[DataSet]) -> None:
    harness.print_header("set", "size", "built-in ms", *SPELLINGS)
    ratios = []
    for data in sets:
        base = problem_of(data, "logistic")
        judge = judged(base)
        built_in = seconds_of(
            lambda loss, s, tol: jaxscl.minimize(loss, jaxscl.prox.l1(s), tol=tol).x,
            base.loss(),
            *judge,
        )
        X = sparse.BCOO.from_scipy_sparse(base.X) if data.is_sparse else jnp.asarray(base.X)
        arrays, start = (X, jnp.asarray(base.y)), jnp.zeros(X.shape[1])
        row = [seconds_of(solving(f, start), arrays, *judge) / built_in for f in SPELLINGS.values()]
        size = f"{data.size}, sparse" if data.is_sparse else data.size
        harness.print_row(
            data.name, size, harness.milliseconds(built_in), *(f"{r:.2f}" for r in row)
        )
        ratios += row
    print(f"\nGeometric mean {harness.geometric_mean(ratios):.2f}, worst {max(ratios):.2f}.")


def softmax(W: jax.Array, X: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(X @ W, labels).mean()


def poisson(w: jax.Array, X: jax.Array, y: jax.Array, offset: jax.Array) -> jax.Array:
    z = X @ w + offset
    return jnp.mean(jnp.exp(z) - y * z)


def cox(w: jax.Array, X: jax.Array, events: jax.Array) -> jax.Array:
    """The rows are in order of falling time."""
    z = X @ w
    return jnp.mean(events * (jnp.log(jnp.cumsum(jnp.exp(z - z.max()))) + z.max() - z))


def by_subgradient(fun: Any, data: Any, start: Any) -> tuple[jax.Array, Callable[[Any], Any]]:
    """As `judged`, against tight solves that meet the optimality condition of L1."""
    grad, value = (jax.vmap(lambda x, f=f: f(x, *data)) for f in (jax.grad(fun), fun))
    strengths = FRACTIONS * jnp.abs(grad(start[None])).max()
    best = jax.vmap(solving(fun, start), (None, 0, None))(data, strengths, 1e-11)
    pull = grad(best) / strengths[:, None]
    if jnp.where(best == 0, jnp.abs(pull) - 1, jnp.abs(pull + jnp.sign(best))).max() > 1e-6:
        raise RuntimeError("The reference solution is not optimal.")

    def objectives(xs: jax.Array) -> jax.Array:
        return value(xs) + strengths * jnp.abs(xs).sum(axis=1)

    return strengths, lambda xs: (objectives(xs) - objectives(best)) / jnp.abs(objectives(best))


def time_family(job: str, data: DataSet) -> float:
    X, rng = data.X.toarray(), np.random.default_rng(0)
    start = jnp.zeros(X.shape[1])
    if job == "softmax":
        base = dataclasses.replace(problem_of(data, "multinomial"), X=X)
        start, arrays = jnp.zeros((X.shape[1], base.y.max() + 1)), (X, base.y)
        return seconds_of(solving(softmax, start), jax.device_put(arrays), *judged(base))
    X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-12)
    if job == "poisson":
        fun, arrays = poisson, (X, data.y, np.log(data.y.mean() * rng.uniform(0.5, 1.5, len(X))))
    else:  # survival times are drawn with a hazard that follows the label
        order = np.argsort(-rng.exponential(np.exp(data.signs)))
        fun, arrays = cox, (X[order], 1.0 * (rng.random(len(X)) < 0.7))
    arrays = jax.device_put(arrays)
    return seconds_of(solving(fun, start), arrays, *by_subgradient(fun, arrays, start))


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--job", choices=SETS, default="spellings")
    options = parser.parse_args()
    print(harness.describe_machine())
    sets = list(harness.chosen_sets(options, SETS[options.job]))
    if options.job == "spellings":
        compare_spellings(sets)
        return
    harness.print_header("set", "size", "ms")
    for data in sets:
        harness.print_row(
            data.name, data.size, harness.milliseconds(time_family(options.job, data))
        )


if __name__ == "__main__":
    harness.run(main)
