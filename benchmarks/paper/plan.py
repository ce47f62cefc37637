"""Which solvers run on which problems."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import datasets, harness
from benchmarks.paper.measurements import FISTA, OURS, RIVALS, UNRESTARTED, Problem
from benchmarks.paper.problems import Geometric, Regression

EXPERIMENTS = ("logistic", "curves", "conditioning", "multinomial", "geometric")
_ADULT = tuple(f"a{number}a" for number in range(1, 10))
_PROGRAMMES = tuple(
    Geometric(*shape, norm) for shape in ((2000, 200), (500, 1000)) for norm in (1, 10)
)


class Task(NamedTuple):
    table: str  # the CSV file that its rows go to
    problem: Problem
    solver: str
    accuracy: float | None = None  # for a race


class _Entry(NamedTuple):
    cells: int
    family: str
    is_sparse: bool
    problem: Regression


def _survey(folder: Path, sets: Iterable[datasets.DataSet]) -> list[_Entry]:
    """The sets from the smallest to the largest."""
    return sorted(
        _Entry(math.prod(data.X.shape), data.family, data.is_sparse, Regression(folder, data.name))
        for data in sets
    )


def _available_solvers() -> list[str]:
    try:
        harness.import_jaxopt()
    except ImportError as error:
        print(f"Left out: {FISTA}, which cannot be imported here ({error}).")
        return [name for name in (*OURS, *RIVALS) if name != FISTA]
    return [*OURS, *RIVALS]


def tasks_for(
    folder: Path,
    sets: Iterable[datasets.DataSet],
    is_quick: bool,
    only: Sequence[str] = EXPERIMENTS,
) -> list[Task]:
    """A quick run takes the smallest problem of each experiment."""
    entries, solvers = _survey(folder, sets), _available_solvers()
    binary = [e.problem for e in entries if e.family == "logistic"]
    multiclass = [e.problem for e in entries if e.family == "multinomial"]
    sparse = [e.problem for e in entries if e.family == "logistic" and e.is_sparse]
    adult = sorted(problem for problem in binary if problem.name in _ADULT)
    missing = [
        name for name in _ADULT[: 1 if is_quick else 9] if Regression(folder, name) not in adult
    ]
    for experiment, is_absent, what in (
        ("logistic", not binary, "a set of two classes"),
        ("curves", not sparse, "a sparse set of two classes"),
        ("conditioning", missing, ", ".join(missing)),
        ("multinomial", not multiclass, "a set of three or more classes"),
    ):
        if is_absent and experiment in only:
            print(f"Missing for the {experiment} experiment: {what}. {datasets.SOURCE}")

    if is_quick:
        binary, multiclass, sparse, adult = binary[:1], multiclass[:1], sparse[:1], adult[:1]
    programmes = [Geometric(60, 20, 1)] if is_quick else _PROGRAMMES
    first_order = [s for s in (*solvers, *UNRESTARTED) if "newton" not in s]
    tasks = [
        *(Task("logistic", p, s, 1e-6) for p in binary for s in solvers),
        *(Task("curves", p, s) for p in sparse[-2:] for s in (*solvers, *UNRESTARTED)),
        *(Task("conditioning", p, "prox_gradient, paper") for p in adult),
        *(Task("multinomial", p, s, 1e-6) for p in multiclass for s in solvers),
        *(
            Task("geometric", p, s, accuracy)
            for p in programmes
            for s in (*solvers, *UNRESTARTED)
            for accuracy in (1e-6, 1e-12)
        ),
        *(Task("geometric_curves", programmes[0], s) for s in first_order),
    ]
    return [task for task in tasks if task.table.startswith(tuple(only))]
