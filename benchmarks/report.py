"""Measures every figure of docs/benchmarks.md again, writes it there, and draws the chart.

Each block of that page begins with a comment that holds its benchmark's arguments.
"""

import argparse
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

ROOT = Path(__file__).parent.parent
PAGE, CHART = ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "figures" / "speed.png"
MACHINE = "benchmarks.harness"
BLOCK = re.compile(r"<!-- measured: (?P<command>.*?) -->\n(?P<text>.*?)<!-- end -->", re.DOTALL)
CHARTED = re.compile(r"<!-- chart: (.*?) -->\n" + BLOCK.pattern, re.DOTALL)


def measure(command: str, places: dict[str, str]) -> str:
    arguments = [places.get(word, word) for word in command.split()]
    python = arguments.pop(0) if command.startswith(("OLDEST", "CUDA")) else sys.executable
    print(python, "-m", *arguments, flush=True)
    output = subprocess.check_output([python, "-m", *arguments], cwd=ROOT, encoding="utf-8")
    if command != MACHINE:  # a table names its setup only where it differs from the page's
        usual = re.search(r"^Device: .*\n", PAGE.read_text("utf-8"), re.MULTILINE)[0]
        output = output.replace(usual, "")
    return f"<!-- measured: {command} -->\n\n{output.strip()}\n\n<!-- end -->"


def speed_ups(text: str) -> list[list[float]]:
    """Each column of a block's first table that is headed "speed-up", without its means."""
    table = re.search(r"(^\|.*\n)+", text, re.MULTILINE)[0]
    header, _, *rows = ([c.strip() for c in line.split("|")] for line in table.splitlines())
    rows = [row for row in rows if not row[1].startswith("**")]
    columns = ([row[i] for row in rows] for i, name in enumerate(header) if name == "speed-up")
    return [[float(c[:-1].replace(",", "")) for c in cells if c[-1:] == "×"] for cells in columns]


def series(page: str) -> Iterator[tuple[str, list[float]]]:
    for labels, _, text in CHARTED.findall(page):
        yield from zip(labels.split(" | "), speed_ups(text), strict=True)


def draw(page: str) -> None:
    labels, groups = zip(*series(page), strict=True)
    figure, ax = plt.subplots(figsize=(9, 1 + 0.3 * len(labels)), layout="constrained")
    for row, ratios in enumerate(map(np.array, groups)):
        colours = np.where(ratios < 1, "tab:red", "tab:blue")
        ax.scatter(ratios, np.full(len(ratios), row), 22, colours, alpha=0.6, linewidths=0)
        ax.scatter(np.exp(np.log(ratios).mean()), row, 160, "black", marker="|")
    ax.axvline(1, color="grey", linewidth=1, zorder=0)
    ax.set(xscale="log", yticks=range(len(labels)), yticklabels=labels)
    ax.set_xlabel("the peer's time ÷ jaxscl's: a dot for each problem, a bar for the mean")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(axis="y", alpha=0.2)
    ax.invert_yaxis()
    figure.savefig(CHART, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of LIBSVM files")
    parser.add_argument("--programs", help="a folder of quadratic programs, as .mat files")
    parser.add_argument("--adelie", help="the Python of an environment that has adelie")
    parser.add_argument("--oldest", help="the Python of one with the lowest versions supported")
    parser.add_argument("--cuda", help="the Python of one with JAX's CUDA plugin")
    parser.add_argument(
        "--only", nargs="*", help="words of the commands to run. With none, it draws."
    )
    options = parser.parse_args()
    given = {name.upper(): name for name in ("data", "programs", "adelie", "oldest", "cuda")}
    places = {word: getattr(options, name) for word, name in given.items()}
    blocks = [
        block
        for block in BLOCK.finditer(PAGE.read_text("utf-8"))
        if options.only is None or any(word in block["command"] for word in options.only)
    ]
    for word, name in given.items():
        if places[word] is None and any(word in block["command"].split() for block in blocks):
            parser.error(f"These benchmarks need `--{name}`.")
    places = {word: str(Path(place).absolute()) for word, place in places.items() if place}
    for block in blocks:  # each is saved at once, since all of them take hours
        text = measure(block["command"], places)
        PAGE.write_text(PAGE.read_text("utf-8").replace(block[0], text), "utf-8")
    draw(PAGE.read_text("utf-8"))


if __name__ == "__main__":
    main()
