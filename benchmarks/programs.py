"""Quadratic programs from a folder of .mat files, with default options, judged by Clarabel.

Each is min ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u, as in the conversion of Maros and Mészáros's set for
OSQP's benchmarks. A bound beyond 9e19 is infinite.
"""

import argparse
import collections
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse

import jaxscl
from benchmarks import harness
from benchmarks.datasets import DataError
from jaxscl import Status

ACCURACY = 1e-6


class Program(NamedTuple):
    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Program":
        try:
            fields = scipy.io.loadmat(path)
            P, A = (scipy.sparse.csr_array(fields[name]).astype(float) for name in "PA")
            q, r, lower, upper = (fields[name].astype(float).ravel() for name in "qrlu")
        except (OSError, ValueError, KeyError, scipy.io.matlab.MatReadError) as error:
            raise DataError(f"{path} is no .mat file with P, q, r, A, l and u: {error!r}") from None
        bounds = (np.where(np.abs(b) > 9e19, np.copysign(np.inf, b), b) for b in (lower, upper))
        return cls(P, q, r.item(), A, *bounds)

    def solve(self) -> tuple[Status, np.ndarray]:
        loss = jaxscl.losses.quadratic(self.P, self.q) + self.r
        try:
            solution = jaxscl.minimize(
                loss, jaxscl.prox.box(self.lower, self.upper).compose(self.A)
            )
        except ValueError:
            return Status.INVALID, np.zeros_like(self.q)
        return Status(int(solution.status)), np.asarray(solution.x)

    def optimum(self) -> float:
        x, is_equal = cp.Variable(len(self.q)), self.lower == self.upper
        sides = ((1, self.upper, ~is_equal), (-1, self.lower, ~is_equal), (0, self.upper, is_equal))
        rules = []
        for sign, bound, applies in sides:
            if len(rows := np.flatnonzero(applies & np.isfinite(bound))):
                miss = self.A[rows] @ x - bound[rows]
                rules.append(sign * miss <= 0 if sign else miss == 0)
        objective = cp.quad_form(x, cp.psd_wrap(self.P)) / 2 + self.q @ x + self.r
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        return cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL, **tight)

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """The gap in F and the worst violation, each relative to its size or to 1."""
        best, images = self.optimum(), self.A @ x
        gap = abs(x @ (self.P @ x) / 2 + self.q @ x + self.r - best) / max(abs(best), 1)
        outside = np.abs(images - np.clip(images, self.lower, self.upper))
        return gap, np.max(outside / np.maximum(np.abs(images), 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder of .mat files")
    if not (paths := sorted((folder := parser.parse_args().data).glob("*.mat"))):
        raise DataError(f"{folder} holds no .mat files.")
    warnings.simplefilter("ignore")
    print(harness.describe_machine())
    harness.print_header("program", "size", "status", "gap", "violation", "ms", "outcome")
    counts: collections.Counter[str] = collections.Counter()
    for path in paths:
        program = Program.read(path)
        status, x = program.solve()
        errors, outcome = program.errors(x), "honestly failed"
        if status == Status.CONVERGED:
            outcome = "solved" if max(errors) <= ACCURACY else "falsely converged"
        elif status in (Status.INVALID, Status.UNBOUNDED):
            outcome = "falsely refused" if np.isfinite(program.optimum()) else "rightly refused"
        counts[outcome] += 1
        seconds = harness.milliseconds(harness.best_time(lambda p=program: p.solve()[1], budget=0))
        size, figures = "{} × {}".format(*program.A.shape), (f"{e:.0e}" for e in errors)
        harness.print_row(path.stem, size, status.name, *figures, seconds, outcome)
    print("\n" + ", ".join(f"{count} {outcome}" for outcome, count in counts.items()))


if __name__ == "__main__":
    harness.run(main)
