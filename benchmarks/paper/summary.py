"""The tables by which the paper's claims are judged."""

import math
from collections.abc import Sequence

import numpy as np

from benchmarks import harness
from benchmarks.paper.ledger import Row
from benchmarks.paper.measurements import LBFGS, OURS, RIVALS


def distinct(rows: Sequence[Row], column: str) -> list:
    return list(dict.fromkeys(row[column] for row in rows))


def costs(rows: Sequence[Row], column: str) -> dict[str, np.ndarray]:
    """For each solver the cost on each problem, which is infinite where it failed."""
    found = {(row["solver"], row["problem"]): row.get(column, math.inf) for row in rows}
    problems = distinct(rows, "problem")
    return {s: np.array([found[s, p] for p in problems]) for s in distinct(rows, "solver")}


def ratios(by_solver: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Dolan and Moré's performance ratios: each cost over the least on its problem."""
    least = np.min(list(by_solver.values()), axis=0)
    least = np.where(np.isfinite(least), least, 1)
    return {solver: np.where(cost == least, 1, cost / least) for solver, cost in by_solver.items()}


def _share(is_won: np.ndarray) -> str:
    return f"{is_won.mean():.0%}"


def _show_races(rows: Sequence[Row]) -> None:
    seconds, proxes = costs(rows, "seconds"), costs(rows, "num_prox")
    slowdowns, excesses = ratios(seconds), ratios(proxes)
    harness.print_header("solver", "solved", "fastest", "fewest prox calls", "median time / best")
    for solver, slowdown in slowdowns.items():
        solved = f"{np.isfinite(slowdown).sum()} of {len(slowdown)}"
        wins = _share(slowdown == 1), _share(excesses[solver] == 1)
        harness.print_row(solver, solved, *wins, harness.times(np.median(slowdown)))

    def beats_rivals(cost: dict[str, np.ndarray], team: Sequence[str]) -> np.ndarray:
        ours, theirs = (
            np.min([cost[s] for s in side if s in cost], axis=0) for side in (team, RIVALS)
        )
        return ours < theirs

    harness.print_header("alone against the rivals", "fastest", "fewest prox calls")
    teams = {f"any {rule}": [s for s in OURS if OURS[s].step == rule] for rule in ("auto", "paper")}
    for name, team in {**teams, **{solver: [solver] for solver in OURS}}.items():
        harness.print_row(name, *(_share(beats_rivals(cost, team)) for cost in (seconds, proxes)))


def _show_curves(rows: Sequence[Row]) -> None:
    gaps = 1e-3, 1e-6, 1e-9, 1e-12
    harness.print_header("set", "solver", *(f"prox calls to {g:g}" for g in gaps), "rises of F")
    for problem in distinct(rows, "problem"):
        for solver in distinct(rows, "solver"):
            curve = [
                r for r in rows if (r["problem"], r["solver"]) == (problem, solver) and "gap" in r
            ]
            counts = (next((int(r["num_prox"]) for r in curve if r["gap"] <= g), "–") for g in gaps)
            rises = np.sum(np.diff([row["gap"] for row in curve]) > 1e-13)
            harness.print_row(problem, solver, *counts, rises)


def _show_conditioning(rows: Sequence[Row]) -> None:
    columns = "along_iterates", "on_support", "full", "gap"
    harness.print_header("set", *(column.replace("_", " ") for column in columns))
    for row in rows:
        harness.print_row(row["problem"], *(f"{row.get(c, math.nan):.3g}" for c in columns))


def _show_geometric(rows: Sequence[Row]) -> None:
    for accuracy in distinct(rows, "accuracy"):
        chosen = [row for row in rows if row["accuracy"] == accuracy]
        seconds, proxes = costs(chosen, "seconds"), costs(chosen, "num_prox")
        harness.print_header(
            f"to {accuracy:g}: ms, speed-up on L-BFGS, prox calls", *distinct(rows, "problem")
        )
        for solver in seconds:
            cells = (
                f"{harness.milliseconds(time)}, {harness.times(peer / time)}, {count:.0f}"
                if time < math.inf
                else "not reached"
                for time, peer, count in zip(
                    seconds[solver], seconds[LBFGS], proxes[solver], strict=True
                )
            )
            harness.print_row(solver, *cells)


_TABLES = {
    "logistic": _show_races,
    "curves": _show_curves,
    "conditioning": _show_conditioning,
    "multinomial": _show_races,
    "geometric": _show_geometric,
}


def show(tables: dict[str, list[Row]]) -> None:
    for name, show_table in _TABLES.items():
        if name in tables:
            print(f"\n## {name}")
            show_table(tables[name])
