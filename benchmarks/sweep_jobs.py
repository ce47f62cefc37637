"""Sweeps over a user's loss that need no download, and a judge for every member."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from sklearn.datasets import load_breast_cancer, load_digits

import jaxscl
from benchmarks import harness

jaxopt = harness.import_jaxopt()

ACCURACY, PEER_MAX_STEPS = 1e-4, 5_000
TOLERANCES = harness.TOLERANCES[:11]  # as far as float32 goes
_JUDGED_AT_ONCE = 256  # members


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """mean(weights · row loss) + strength · Σ ‖group‖. Its numbers are exact in float32."""

    X: np.ndarray
    y: np.ndarray  # ±1, or counts
    strengths: np.ndarray
    weights: np.ndarray | None = None  # members × rows
    is_poisson: bool = False
    group_size: int = 1

    def __str__(self) -> str:
        kind = "group lasso" if self.group_size > 1 else "L1 logistic"
        kind = "Poisson bootstraps" if self.is_poisson else kind
        return "{}, {:,} × {:,}, {:,} members".format(kind, *self.X.shape, len(self.strengths))

    def inputs(self, dtype: str = "float32") -> tuple[Any, ...]:
        arrays = self.X, self.y, self.strengths, self.weights
        return jax.tree.map(lambda a: jnp.asarray(a, dtype), arrays)

    def loss(self, w: jax.Array, X: jax.Array, y: jax.Array, weights: Any) -> jax.Array:
        z = X @ w
        losses = jnp.exp(z) - y * z if self.is_poisson else jax.nn.softplus(-y * z)
        return (losses if weights is None else weights * losses).mean()

    def sweep(self, solver: str) -> Callable[..., tuple[jax.Array, jax.Array]]:
        """From `inputs` and a tolerance to each member's x and steps."""
        solve = self._by_jaxopt if solver == "jaxopt" else functools.partial(self._by_us, solver)
        return jax.vmap(solve, (None, None, 0, 0, None))

    def _by_us(self, solver: str, X: Any, y: Any, strength: Any, weights: Any, tol: Any) -> Any:
        loss = jaxscl.Loss(self.loss, jnp.linalg.norm(X, axis=1).max(), (X, y, weights))
        penalty = jaxscl.prox.l1(strength)
        if self.group_size > 1:
            penalty = jaxscl.prox.group_lasso(strength, np.arange(X.shape[1]) // self.group_size)
        solution = getattr(jaxscl, solver)(loss, penalty, jnp.zeros_like(X[0]), tol=tol)
        return solution.x, solution.num_steps

    def _by_jaxopt(self, X: Any, y: Any, strength: Any, weights: Any, tol: Any) -> Any:
        def by_groups(v: jax.Array, strength: Any, step: Any = 1.0) -> jax.Array:
            shrink = jax.vmap(jaxopt.prox.prox_group_lasso, (0, None, None))
            return shrink(v.reshape(-1, self.group_size), strength, step).ravel()

        prox = by_groups if self.group_size > 1 else jaxopt.prox.prox_lasso
        solver = jaxopt.ProximalGradient(self.loss, prox, maxiter=PEER_MAX_STEPS, tol=tol)
        x, state = solver.run(jnp.zeros_like(X[0]), strength, X, y, weights)
        return x, state.iter_num

    def worst_error(self, x: Any) -> float:
        """The largest relative gap of any member, to a lower bound that duality proves."""
        values = self._bounds(np.asarray(x, float))[0]
        return float(np.max((values - self._least) / np.abs(self._least)))

    def _parts(self) -> list[slice]:
        starts = range(0, len(self.strengths), _JUDGED_AT_ONCE)
        return [slice(start, start + _JUDGED_AT_ONCE) for start in starts]

    @functools.cached_property
    def _least(self) -> np.ndarray:
        with jax.enable_x64(True), jax.default_device(_with_float64()):
            solve, (X, y, *own) = jax.jit(self.sweep("minimize")), self.inputs("float64")
            members = (jax.tree.map(lambda a, part=part: a[part], own) for part in self._parts())
            best = np.vstack([solve(X, y, *some, 1e-9)[0] for some in members])
        values, least = self._bounds(best)
        if not (gap := np.max((values - least) / np.abs(least))) < ACCURACY / 100:
            raise RuntimeError(f"The reference solution has a relative duality gap of {gap:.1e}.")
        return least

    def _bounds(self, x: np.ndarray) -> np.ndarray:
        """Each member's objective and dual objective, in float64. A GPU is faster than NumPy."""
        xp, special = (jnp, jax.scipy.special) if has_gpu() else (np, scipy.special)

        def norms(values: Any) -> Any:
            return xp.linalg.norm(values.reshape(len(values), -1, self.group_size), axis=2)

        def of(part: slice) -> Any:
            z, strengths = xp.asarray(x[part]) @ X.T, self.strengths[part]
            shares = (1 if self.weights is None else self.weights[part]) / len(X)
            targets = self.y if self.is_poisson else (self.y + 1) / 2
            losses = (xp.exp(z) if self.is_poisson else xp.logaddexp(0, z)) - targets * z
            slopes = (xp.exp(z) if self.is_poisson else special.expit(z)) - targets
            pull = norms((shares * slopes) @ X).max(axis=1)
            means = targets + slopes * xp.minimum(strengths / pull, 1)[:, None]
            rest = -means if self.is_poisson else special.xlogy(1 - means, 1 - means)
            value = (shares * losses).sum(axis=1) + strengths * norms(x[part]).sum(axis=1)
            return value, -(shares * (special.xlogy(means, means) + rest)).sum(axis=1)

        with jax.enable_x64(True):
            X = xp.asarray(self.X)
            return np.hstack([np.array(of(part)) for part in self._parts()])


def has_gpu() -> bool:
    return jax.default_backend() == "gpu"


def _with_float64() -> Any:
    return jax.devices("gpu" if has_gpu() else "cpu")[0]


def _rounded(array: np.ndarray) -> np.ndarray:
    return array.astype(np.float32).astype(float)


def of_strengths(X: np.ndarray, y: np.ndarray, members: int, group_size: int = 1) -> Job:
    """From 0.5 to 0.01 of the largest useful one."""
    largest = np.linalg.norm((y @ X).reshape(-1, group_size), axis=1).max() / (2 * len(y))
    strengths = largest * np.geomspace(0.5, 0.01, members)
    return Job(_rounded(X), y, _rounded(strengths), group_size=group_size)


def generated(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns with a common factor, a tenth of which bear on the labels."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    coef = rng.normal(size=columns) * (np.arange(columns) % 10 == 0)
    return X, np.sign(X @ coef + rng.logistic(size=rows))


def cancer() -> Job:
    X, y = load_breast_cancer(return_X_y=True)
    return of_strengths((X - X.mean(axis=0)) / X.std(axis=0), 2.0 * y - 1, 32)


def digits() -> Job:
    X, y = load_digits(return_X_y=True)
    return of_strengths(X / 16, np.where(y % 2, -1.0, 1.0), 256)


def bootstraps(rows: int = 2_000, columns: int = 40, members: int = 128) -> Job:
    rng, X = np.random.default_rng(1), generated(rows, columns)[0]
    X[:, 0] = 1
    y = rng.poisson(np.exp(2 + X[:, 1:6] @ rng.normal(size=5) / 4)).astype(float)
    weights = rng.multinomial(rows, np.full(rows, 1 / rows), members).astype(float)
    return Job(_rounded(X), y, np.full(members, 0.125), weights, is_poisson=True)


JOBS: dict[str, Callable[[], Job]] = {
    "cancer": cancer,
    "digits": digits,
    "tall": lambda: of_strengths(*generated(20_000, 300), 32),
    "bootstraps": bootstraps,
    "groups": lambda: of_strengths(*generated(2_000, 100), 32, group_size=5),
    "huge": lambda: of_strengths(*generated(100_000, 500), 4_096),
}
FOR_ANY_DEVICE = list(JOBS)[:-1]
SOLVERS = ("jaxopt", "prox_gradient", "minimize")
