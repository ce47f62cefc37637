"""A picture of each experiment."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.ledger import Row
from benchmarks.paper.measurements import CURVE_GAP
from benchmarks.paper.summary import costs, distinct, ratios

_COLOURS = {
    **{"prox_newton": "#0072b2", "prox_quasi_newton": "#009e73", "prox_gradient": "#d55e00"},
    **{"N07": "#e69f00", "AT": "#cc79a7", "L-BFGS": "black", "FISTA": "grey"},
}


def _style(solver: str) -> dict[str, Any]:
    """A method keeps its colour in every figure. Its variant as published is dashed."""
    is_published = "paper" in solver or "no restart" in solver
    return {
        "label": solver,
        "color": _COLOURS[solver.split()[0].rstrip(",")],
        "linestyle": "--" if is_published else "-",
        "linewidth": 2.2 if "auto" in solver else 1.2,
    }


def _draw_profiles(figure: Figure, rows: Sequence[Row]) -> None:
    panels = ("seconds", "time"), ("num_prox", "prox calls")
    for ax, (column, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for solver, ratio in ratios(costs(rows, column)).items():
            factors = np.unique(np.concatenate([[1, 2**10], ratio[ratio < 2**10]]))
            shares = (ratio[None] <= factors[:, None]).mean(axis=1)
            ax.step(factors, shares, where="post", **_style(solver))
        ax.set_xscale("log", base=2)
        ax.set(title=title, xlabel="factor of the best", xlim=(1, 2**10), ylim=(-0.02, 1.02))
    figure.axes[0].set_ylabel(f"share of the {len(distinct(rows, 'problem'))} problems")


def _draw_curve(ax: Any, rows: Sequence[Row], most_prox: int = 3000) -> None:
    for solver in distinct(rows, "solver"):
        points = [row for row in rows if row["solver"] == solver and "gap" in row]
        gaps = [max(row["gap"], CURVE_GAP) for row in points]
        ax.plot([row["num_prox"] for row in points], gaps, **_style(solver))
    ax.set(title=rows[0]["problem"], xlabel="prox calls", ylabel="relative gap", yscale="log")
    ax.set_xlim(0, min(ax.get_xlim()[1], most_prox))


def _draw_curves(figure: Figure, rows: Sequence[Row]) -> None:
    problems = distinct(rows, "problem")
    for ax, problem in zip(
        figure.subplots(1, len(problems), squeeze=False)[0], problems, strict=True
    ):
        _draw_curve(ax, [row for row in rows if row["problem"] == problem])


def _draw_conditioning(figure: Figure, rows: Sequence[Row]) -> None:
    ax = figure.subplots()
    for column, label in (
        ("full", "the whole Hessian, without its null space"),
        ("on_support", "on the solution's support"),
        ("along_iterates", "along the iterates: the paper's estimate"),
    ):
        ax.plot(distinct(rows, "problem"), [r.get(column, np.nan) for r in rows], "o-", label=label)
    ax.axhline(3, color="grey", linestyle="--", label="3")
    ax.set(ylabel="condition number", yscale="log")


def _draw_geometric(figure: Figure, rows: Sequence[Row], curves: Sequence[Row]) -> None:
    *panels, last = figure.subplots(1, 3)
    for ax, accuracy in zip(panels, distinct(rows, "accuracy"), strict=True):
        seconds = costs([row for row in rows if row["accuracy"] == accuracy], "seconds")
        names = [name.replace(", rows of ", "\n") for name in distinct(rows, "problem")]
        for solver, times in seconds.items():
            ax.plot(names, 1e3 * times, marker="o", markersize=3, **_style(solver))
        ax.set(title=f"time to {accuracy:g}", ylabel="ms", yscale="log")
        ax.tick_params(axis="x", labelsize=7)
        ax.margins(x=0.15)
    _draw_curve(last, curves, most_prox=150)


def save(tables: dict[str, list[Row]], folder: Path) -> None:
    drawings = {
        "logistic": _draw_profiles,
        "curves": _draw_curves,
        "conditioning": _draw_conditioning,
        "multinomial": _draw_profiles,
        "geometric": lambda figure, rows: _draw_geometric(figure, rows, tables["geometric_curves"]),
    }
    for name in drawings.keys() & tables.keys():
        figure = Figure((11, 4.8), layout="constrained")
        drawings[name](figure, tables[name])
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
        figure.savefig(folder / f"{name}.png", dpi=100)
