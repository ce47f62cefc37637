"""Reruns the five experiments of the paper's section 4. A run into the same folder resumes."""

import contextlib
import functools
import sys
from pathlib import Path

from tqdm import tqdm

from benchmarks import datasets, harness
from benchmarks.paper import figures, measurements, plan, summary
from benchmarks.paper.ledger import Ledger, Row
from benchmarks.paper.worker import Worker

# A solve gets some multiple of the best time so far on its problem, within these bounds.
_PATIENCE, _LEAST_SECONDS, _MOST_SECONDS = 4, 1.0, 60.0


@functools.lru_cache(maxsize=1)
def _optimum(worker: Worker, problem: measurements.Problem) -> float | Exception:
    """A failure is returned, so that it is cached and not waited for again by each solver."""
    try:
        return worker.call(measurements.optimum, problem)
    except Exception as error:
        return RuntimeError(f"There is no proved optimum: {error}")


def measure(task: plan.Task, ledger: Ledger, worker: Worker) -> list[Row]:
    problem, solver = task.problem, task.solver
    if task.table == "conditioning":
        return worker.call(measurements.conditioning, problem, solver, _MOST_SECONDS)
    if isinstance(best := _optimum(worker, problem), Exception):
        raise best
    if task.accuracy is None:
        return worker.call(measurements.curve, problem, solver, best, _MOST_SECONDS)
    earlier = ledger.where(problem=problem.name, accuracy=task.accuracy)
    fastest = min((row["seconds"] for row in earlier if "seconds" in row), default=_MOST_SECONDS)
    seconds = min(max(_PATIENCE * fastest, _LEAST_SECONDS), _MOST_SECONDS)
    return worker.call(measurements.race, problem, solver, best, seconds, task.accuracy)


def _key(task: plan.Task) -> Row:
    key = {"problem": task.problem.name, "solver": task.solver}
    return key if task.accuracy is None else {**key, "accuracy": task.accuracy}


def complete(tasks: list[plan.Task], folder: Path) -> dict[str, list[Row]]:
    """The rows of each table. Only those that `folder` lacks are measured."""
    ledgers = {table: Ledger(folder / f"{table}.csv") for table in {t.table for t in tasks}}
    pending = [task for task in tasks if not ledgers[task.table].where(**_key(task))]
    bar = tqdm(pending, total=len(tasks), initial=len(tasks) - len(pending), unit="solve")
    with contextlib.closing(Worker(measurements.__name__)) as worker:
        for task in bar:
            bar.set_description(f"{task.table}: {task.problem.name}")
            try:
                rows = measure(task, ledgers[task.table], worker)
            except TimeoutError as error:
                rows = [{"failure": str(error)}]
            except Exception as error:
                rows = [{"failure": repr(error)}]
                bar.write(f"{task.solver} failed on {task.problem.name}: {error!r}")
            ledgers[task.table].add([{**_key(task), **row} for row in rows])
    tables: dict[str, list[Row]] = {}
    for task in tasks:
        tables.setdefault(task.table, []).extend(ledgers[task.table].where(**_key(task)))
    return tables


def main() -> None:
    parser = harness.parser_for(__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder for PNG and CSV files")
    parser.add_argument("--quick", action="store_true", help="one small problem per experiment")
    parser.add_argument("--only", nargs="+", choices=plan.EXPERIMENTS, default=plan.EXPERIMENTS)
    options = parser.parse_args()
    sets = harness.chosen_sets(options, ())
    tasks = plan.tasks_for(options.data, sets, options.quick, options.only)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise datasets.DataError(f"--out must be a folder that can be written: {error}") from None
    print(harness.describe_machine())
    try:
        tables = complete(tasks, options.out)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
    figures.save(tables, options.out)
    summary.show(tables)


if __name__ == "__main__":
    harness.run(main)
