"""Sweeps of disguised problems over one matrix, with hostile members among them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxscl
from benchmarks import disguises
from benchmarks.counting import Counted
from benchmarks.disguises import Problem

MEMBERS, DEVICES = 12, ("cpu", "accelerator")


def draw(kind: str, dtype: str, seed: int) -> list[Problem]:
    """One member holds a NaN. If the loss allows, one is unbounded and one starts far off."""
    members = [disguises.draw(kind, dtype, seed, member) for member in range(MEMBERS)]
    first, second, third = np.random.default_rng(seed).permutation(MEMBERS)[:3]
    members[first] = _without_solution(members[first], np.nan)
    if kind in ("log-loss", "poisson"):  # with negative targets, F falls with the intercept
        members[second] = _without_solution(members[second], -1)
    if kind in disguises.ROW_LOSSES:
        members[third] = members[third]._replace(x0=-members[third].data.units)
    return members


def _without_solution(problem: Problem, target: float) -> Problem:
    data = problem.data._replace(y=np.full_like(problem.data.y, target))
    return problem._replace(data=data, best=None)


def solve(members: list[Problem], solver: str, device: str) -> tuple[np.ndarray, np.ndarray]:
    """Each member's status and x, by the branches of the program that this device takes."""
    own = [(member.data._replace(A=None, origin=None), *member[2:-1]) for member in members]
    inputs = members[0].data.A, jax.tree.map(lambda *leaves: np.stack(leaves), *own)
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return tuple(
        map(np.asarray, _program(members[0].kind, solver, device, structure, shapes)(*inputs))
    )


@functools.cache
def _program(kind: str, solver: str, device: str, structure: Any, shapes: Any) -> Any:
    def solve_one(A: jax.Array, own: Any) -> tuple[jax.Array, jax.Array]:
        problem = Problem(kind, own[0]._replace(A=A), *own[1:], None)
        solution = problem.solution(getattr(jaxscl, solver), "matrix")
        return solution.status, jnp.hstack(jax.tree.leaves(solution.x))

    sweep = jax.vmap(solve_one, (None, 0))
    if device == "cpu":
        return jax.jit(sweep)
    counted = Counted(sweep, *structure.unflatten(shapes))
    return lambda *inputs: counted(*inputs)[0]
