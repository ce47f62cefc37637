"""Objectives and optima in NumPy, which owe nothing to the solver under test.

Weak duality turns any point into a lower bound on the optimum. So an optimum here is proved,
whichever solver found it.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp, softmax, xlogy

import jaxscl
from benchmarks.datasets import DataSet


class Judge:
    """A problem that knows its objective, and a lower bound on the optimum."""

    def loss(self, dtype: Any = float) -> jaxscl.Loss:
        raise NotImplementedError

    def penalty(self) -> jaxscl.Penalty:
        raise NotImplementedError

    def objective(self, x: Any) -> float:
        raise NotImplementedError

    def lower_bound(self, x: Any) -> float:
        """The dual objective at the feasible dual point that x suggests."""
        raise NotImplementedError

    def proved(self, x: Any, within: float = 1e-8) -> float:
        """The objective at x, once duality shows that it is the optimum."""
        value = self.objective(x)
        gap = (value - self.lower_bound(x)) / abs(value)
        if not abs(gap) <= within:
            raise RuntimeError(f"The reference solution has a relative duality gap of {gap:.1e}.")
        return value

    def optimum(self, within: float = 1e-8) -> float:
        return self.proved(tight_solve(self.loss(), self.penalty()), within)

    def error(self, x: Any, optimum: float) -> float:
        return (self.objective(x) - optimum) / abs(optimum)


@dataclasses.dataclass(frozen=True, eq=False)
class GeometricProgramme(Judge):
    """Σ exp(Ax + b) + cᵀx + ‖x‖₁, for x in [−1, 1]."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    def loss(self, dtype: Any = float) -> jaxscl.Loss:
        return jaxscl.losses.sum_exp(self.A.astype(dtype), self.b, self.c)

    def penalty(self) -> jaxscl.Penalty:
        return jaxscl.prox.l1(1.0) + jaxscl.prox.box(-1.0, 1.0)

    def objective(self, x: Any) -> float:
        x = np.asarray(x, float)
        value = np.exp(self.A @ x + self.b).sum() + self.c @ x + np.abs(x).sum()
        return float(value) if np.abs(x).max() <= 1 else np.inf

    def lower_bound(self, x: Any) -> float:
        terms = np.exp(self.A @ np.asarray(x, float) + self.b)
        pull = np.maximum(np.abs(self.A.T @ terms + self.c) - 1, 0)
        return float(np.sum(terms * (1 + self.b) - xlogy(terms, terms)) - pull.sum())


@dataclasses.dataclass(frozen=True, eq=False)
class L1Problem(Judge):
    """mean(row loss) + strength·‖coef‖₁. Labels are ±1, 0…K − 1 or counts, by family."""

    family: str
    X: Any
    y: np.ndarray
    strength: float = 0.0
    intercept: bool = False
    group_size: int = 1  # above 1, the penalty is the group lasso on runs of columns

    def loss(self, dtype: Any = float) -> jaxscl.Loss:
        build = getattr(jaxscl.losses, self.family)
        return build(self.X.astype(dtype, copy=False), self.y, intercept=self.intercept)

    def penalty(self) -> jaxscl.Penalty:
        return self.penalty_at(self.strength)

    def penalty_at(self, strength: Any) -> jaxscl.Penalty:
        if self.group_size == 1:
            return jaxscl.prox.l1(strength)
        return jaxscl.prox.group_lasso(strength, np.arange(self.X.shape[1]) // self.group_size)

    def _norms(self, values: np.ndarray) -> np.ndarray:
        if self.group_size == 1:
            return np.abs(values)
        return np.sqrt(np.add.reduceat(values**2, np.arange(0, len(values), self.group_size)))

    def at_fraction(self, fraction: float) -> "L1Problem":
        """The problem at this fraction of the least strength that makes all coefficients zero."""
        targets = self._targets()
        null = {"logistic": 0.5, "poisson": 1.0, "squared": 0.0}.get(
            self.family, 1 / targets.shape[-1]
        )
        mean = targets.mean(axis=0) if self.intercept else null
        largest = self._norms(self.X.T @ (mean - targets)).max() / len(self.y)
        return dataclasses.replace(self, strength=float(fraction * largest))

    def objective(self, x: Any) -> float:
        z = self._predictor(x)
        if self.family == "logistic":
            losses = np.logaddexp(0, -self.y * z)
        elif self.family == "poisson":
            losses = np.exp(z) - self.y * z
        elif self.family == "squared":
            losses = (z - self.y) ** 2 / 2
        else:
            losses = logsumexp(z, axis=1) - z[np.arange(len(z)), self.y]
        return float(losses.mean() + self.strength * self._norms(self._split(x)[0]).sum())

    def lower_bound(self, x: Any) -> float:
        z, targets = self._predictor(x), self._targets()
        link = {"logistic": expit, "poisson": np.exp, "multinomial": lambda z: softmax(z, axis=1)}
        means = z if self.family == "squared" else link[self.family](z)
        if self.intercept:  # the dual point must have the targets' mean, and stay in range
            variance = means if self.family == "poisson" else means * (1 - means)
            means = means - variance * (means - targets).sum(axis=0) / variance.sum(axis=0)
        pull = self._norms(self.X.T @ (means - targets)).max() / len(z)
        means = targets + (means - targets) * min(1, self.strength / pull)
        if self.family == "squared":
            return float(np.mean(targets**2 - means**2) / 2)
        conjugate = xlogy(means, means).sum()
        if self.family == "logistic":
            conjugate += xlogy(1 - means, 1 - means).sum()
        elif self.family == "poisson":
            conjugate -= means.sum()
        return float(-conjugate / len(z))

    def logistic_hessian(self, x: Any) -> np.ndarray:
        """The Hessian of a logistic loss with an intercept, which comes last."""
        rows = np.column_stack([scipy.sparse.csr_matrix(self.X).toarray(), np.ones(len(self.y))])
        means = expit(self._predictor(x))
        return rows.T * (means * (1 - means)) @ rows / len(rows)

    def _split(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        coef, intercept = x if self.intercept else (x, 0.0)
        return np.asarray(coef, float), np.asarray(intercept, float)

    def _predictor(self, x: Any) -> np.ndarray:
        coef, intercept = self._split(x)
        return self.X @ coef + intercept

    def _targets(self) -> np.ndarray:
        if self.family == "multinomial":
            return np.eye(self.y.max() + 1)[self.y]
        return (self.y > 0).astype(float) if self.family == "logistic" else self.y


def problem_of(data: DataSet, family: str, **fields: Any) -> L1Problem:
    y = data.signs if family == "logistic" else data.y if family == "poisson" else data.classes
    return L1Problem(family, data.X if data.is_sparse else data.X.toarray(), y, **fields)


def tight_solve(loss: jaxscl.Loss, penalty: jaxscl.Penalty) -> Any:
    with warnings.catch_warnings(action="ignore", category=jaxscl.ConvergenceWarning):
        return jaxscl.minimize(loss, penalty, tol=1e-13).x  # it may stall, at the best point
