"""The paper's problems, posed once for jaxscl and once for its rivals."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxscl
from benchmarks import datasets
from benchmarks.paper.rivals import Composite
from benchmarks.reference import GeometricProgramme, L1Problem, problem_of
from jaxscl.linalg.trees import size_of
from jaxscl.losses.linear import LinearModel
from jaxscl.oracles.predictor import Predictor
from jaxscl.prox.layout import lay_out

RHO = 0.1  # the only value that the paper gives


class Posed(NamedTuple):
    judge: L1Problem | GeometricProgramme
    loss: jaxscl.Loss
    penalty: jaxscl.Penalty
    zeros: Any  # the variable
    composite: Composite


def pose_regression(judge: L1Problem) -> Posed:
    loss, penalty = judge.loss(), judge.penalty()
    zeros = loss._zeros()
    composite = Composite(
        loss._predictor(),
        jax.tree_util.Partial(LinearModel.mean_loss, loss),
        jnp.zeros(size_of(zeros)),
        lay_out(penalty, zeros),
    )
    return Posed(judge, loss, penalty, zeros, composite)


def _sum_exp(b: jax.Array, image: jax.Array) -> jax.Array:
    return jnp.exp(image + b).sum()


class Regression(NamedTuple):
    """Logistic with a bias, or multinomial without, and the strength ρ/√N."""

    folder: Path
    name: str

    def pose(self) -> Posed:
        data = datasets.load(self.folder, self.name)
        strength, has_bias = RHO / len(data.y) ** 0.5, data.family == "logistic"
        return pose_regression(problem_of(data, data.family, strength=strength, intercept=has_bias))


class Geometric(NamedTuple):
    """A random geometric programme. The rows of A have about the length `row_norm`."""

    rows: int
    columns: int
    row_norm: float

    @property
    def name(self) -> str:
        return f"{self.rows} × {self.columns}, rows of length {self.row_norm:g}"

    def pose(self) -> Posed:
        normal = np.random.default_rng(0).standard_normal
        A = normal((self.rows, self.columns)) * self.row_norm / self.columns**0.5
        judge = GeometricProgramme(A, normal(self.rows), normal(self.columns))
        loss, penalty, zeros = judge.loss(), judge.penalty(), np.zeros(self.columns)
        design, b, c = loss.args
        outer = jax.tree_util.Partial(_sum_exp, b)
        composite = Composite(Predictor(design, (), False), outer, c, lay_out(penalty, zeros))
        return Posed(judge, loss, penalty, zeros, composite)
