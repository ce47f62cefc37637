"""Measures the benchmarks, and writes their rows, the tables of docs/benchmarks.md and its chart.

The CSV file has a line for each figure. The page sums up the races, and shows any other benchmark
whole, in a block that begins with a comment that holds its command.
"""

import argparse
import csv
import itertools
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import harness

ROOT = Path(__file__).parent.parent
PAGE, ROWS = ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "benchmarks.csv"
CHART = ROOT / "docs" / "figures" / "speed.png"
PLACES = {
    "DATA": "a folder of LIBSVM files",
    "PROGRAMS": "a folder of quadratic programs, as .mat files",
    "ADELIE": "the Python of an environment that has adelie",
    "OLDEST": "the Python of one with the lowest versions supported",
    "CUDA": "the Python of one with JAX's CUDA plugin",
}
SOLVERS = "`prox_gradient`", "`minimize`"


def _both(job: str, sides: tuple[str, str] = SOLVERS) -> list[str]:
    return ["jaxopt", *(f"{job}, {side}" for side in sides)]


RACES = {  # for each command, its peers, and a name for each column of speed-ups
    "device": _both("Sweeps in float32"),
    "sweep --data DATA": _both("Logistic sweeps"),
    "inverse_problems": _both("Imaging"),
    "inverse_problems --dtype float32": _both("Imaging in float32"),
    "gradients --data DATA": _both("Gradients", ("own loss", "built-in loss")),
    "linear --data DATA --job logistic": ["liblinear, skglm, scikit-learn", "One logistic solve"],
    "linear --data DATA --job multinomial": ["scikit-learn", "One multinomial solve"],
    "linear --data DATA --job poisson": ["skglm", "One Poisson solve"],
    "lasso --jobs multi-task": ["scikit-learn", "Multi-task lasso"],
    "frames": ["glum", "Large frame"],
    "paths --data DATA --job logistic --adelie ADELIE": ["adelie", "Logistic path"],
    "OLDEST paths --data DATA --job logistic --adelie ADELIE": ["adelie", "The same on JAX 0.10"],
    "paths --data DATA --job group --adelie ADELIE": ["adelie", "Group lasso path"],
    "paths --data DATA --job squared": ["scikit-learn", "Lasso path"],
    "cross_validation --data DATA": ["scikit-learn", "Logistic cross-validation"],
    "lasso --jobs cross-validation": ["scikit-learn", "Lasso cross-validation"],
    "leave_one_out --data DATA": ["scikit-learn", "Leave-one-out"],
    "constraints": ["qpax, Clarabel, HiGHS", "Constraints and kinks"],
    "beyond_l1": ["CVXPY, cvxpylayers, skglm, glum", "Beyond L1"],
}
UNSHOWN = (
    "own_loss --data DATA",
    "scaling",
    "programs --data PROGRAMS",
    "OLDEST first_call",
    "promise --first-seed 700000 --seeds 40 --solvers prox_gradient "
    "--kinds squared log-loss poisson log-cosh entropy root",
)


class Figure(NamedTuple):
    benchmark: str
    row: str  # its number in the output
    problem: str
    column: str  # "note" for a line of text
    value: str


class Race(NamedTuple):
    name: str
    peers: str
    speed_ups: list[float]


def figures_in(command: str, output: str) -> Iterator[Figure]:
    header: list[str] = []
    problem = ""
    for row, line in enumerate(output.splitlines()):
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if not cells:
            header = []
            if line:
                yield Figure(command, str(row), "", "note", line)
        elif not header:
            header = cells
        elif cells[0] != "---" and "geometric mean" not in header and "**" not in cells[0]:
            problem = cells[0] or problem
            for column, value in zip(header[1:], cells[1:], strict=True):
                yield Figure(command, str(row), problem, column, value)


def races(figures: list[Figure]) -> Iterator[Race]:
    """A problem that the peer did not solve has no speed-up, and is left out."""
    for command, (peers, *names) in RACES.items():
        own = [f for f in figures if f.benchmark == command and f.column == "speed-up"]
        for place, name in enumerate(names):
            known = [f.value for f in own[place :: len(names)] if f.value.endswith("×")]
            if known:
                yield Race(name, peers, [float(text[:-1].replace(",", "")) for text in known])


def summary(figures: list[Figure]) -> str:
    rows = [("job", "against", "mean", "worst", "slower on"), ("---",) * 5]
    for name, peers, ratios in races(figures):
        mean, losses = harness.geometric_mean(ratios), sum(ratio < 1 for ratio in ratios)
        share = f"{'**' * bool(losses)}{losses}/{len(ratios)}{'**' * bool(losses)}"
        rows.append((name, peers, harness.times(mean), harness.times(min(ratios)), share))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(figures: list[Figure]) -> None:
    found = list(races(figures))
    figure, ax = plt.subplots(figsize=(9, 1 + 0.3 * len(found)), layout="constrained")
    for row, race in enumerate(found):
        ratios = np.array(race.speed_ups)
        colours = np.where(ratios < 1, "tab:red", "tab:blue")
        ax.scatter(ratios, np.full(len(ratios), row), 22, colours, alpha=0.6, linewidths=0)
        ax.scatter(harness.geometric_mean(ratios), row, 160, "black", marker="|")
    ax.axvline(1, color="grey", linewidth=1, zorder=0)
    labels = [f"{race.name} ({race.peers})".replace("`", "") for race in found]
    ax.set(xscale="log", yticks=range(len(found)), yticklabels=labels)
    ax.set_xlabel("the peer's time ÷ jaxscl's: a dot for each problem, a bar for the mean")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(axis="y", alpha=0.2)
    ax.invert_yaxis()
    figure.savefig(CHART, dpi=110)


def shown() -> list[str]:
    return re.findall(r"<!-- measured: (.*?) -->", PAGE.read_text("utf-8"))


def fill(comment: str, text: str) -> None:
    block = re.compile(rf"(<!-- {re.escape(comment)} -->).*?<!-- end -->", re.DOTALL)
    page = block.sub(lambda old: f"{old[1]}\n\n{text}\n\n<!-- end -->", PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")


def stored() -> list[Figure]:
    with ROWS.open(encoding="utf-8", newline="") as file:
        return [Figure(*row) for row in itertools.islice(csv.reader(file), 1, None)]


def measure(command: str, places: dict[str, str]) -> None:
    words = [places.get(word, word) for word in command.split()]
    python = words.pop(0) if command.split()[0] in PLACES else sys.executable
    arguments = [python, "-m", f"benchmarks.{words[0]}", *words[1:]]
    print(*arguments, flush=True)
    output = subprocess.check_output(arguments, cwd=ROOT, encoding="utf-8")
    figures = [f for f in stored() if f.benchmark != command] + list(figures_in(command, output))
    with ROWS.open("w", encoding="utf-8", newline="") as file:
        figures.sort(key=lambda figure: figure.benchmark)
        csv.writer(file, lineterminator="\n").writerows([Figure._fields, *figures])
    if command != "harness":  # the page names its machine once
        output = re.sub(r"^Device: .*\n", "", output, flags=re.MULTILINE)
    fill(f"measured: {command}", output.strip())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for word, meaning in PLACES.items():
        parser.add_argument(f"--{word.lower()}", dest=word, type=Path, help=meaning)
    parser.add_argument("--only", nargs="*", help="patterns of the commands to run, if any")
    options = vars(parser.parse_args())
    patterns = [""] if options["only"] is None else options["only"]
    commands = dict.fromkeys([*RACES, *UNSHOWN, *shown()])
    chosen = [command for command in commands if any(re.search(p, command) for p in patterns)]
    for word in PLACES:
        if options[word] is None and any(word in command.split() for command in chosen):
            parser.error(f"These benchmarks need `--{word.lower()}`.")
    places = {word: str(options[word].absolute()) for word in PLACES if options[word]}
    for command in chosen:  # each is saved at once, since all of them take hours
        measure(command, places)
    fill("summary", summary(stored()))
    draw(stored())


if __name__ == "__main__":
    main()
