"""The paper's experiments: its rivals reach the optimum, and a run survives trouble."""

import functools
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks import datasets, report
from benchmarks.paper import measurements, plan, rivals, summary
from benchmarks.paper.ledger import Ledger
from benchmarks.paper.problems import Geometric, pose_regression
from benchmarks.paper.worker import Worker, deadline
from benchmarks.reference import L1Problem
from jaxscl.linalg.trees import unraveller
from jaxscl.prox.flat import FlatPenalty
from tests.problems import cvxpy_minimum, random_classes

X, y = random_classes()
CLASSES = (y > 0).astype(int) + (X[:, 3] > 0)
RIVALS = {**measurements.RIVALS, **measurements.UNRESTARTED}


@functools.cache
def posed_with_optimum(kind):
    if kind == "logistic":
        w, b = cp.Variable(8), cp.Variable()
        fit = cp.sum(cp.logistic(-cp.multiply(y, X @ w + b))) / 60
        posed = pose_regression(L1Problem(kind, X, y, 0.02, intercept=True))
        return posed, cvxpy_minimum(fit + 0.02 * cp.norm1(w))
    if kind == "multinomial":
        W = cp.Variable((8, 3))
        fit = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(np.eye(3)[CLASSES], X @ W))
        posed = pose_regression(L1Problem(kind, X, CLASSES, 0.02))
        return posed, cvxpy_minimum(fit / 60 + 0.02 * cp.sum(cp.abs(W)))
    posed, x = Geometric(12, 30, 3).pose(), cp.Variable(30)  # so wide that the box matters
    A, b, c = posed.judge.A, posed.judge.b, posed.judge.c
    return posed, cvxpy_minimum(cp.sum(cp.exp(A @ x + b)) + c @ x + cp.norm1(x), [cp.abs(x) <= 1])


@pytest.mark.parametrize("kind", ["logistic", "multinomial", "geometric"])
@pytest.mark.parametrize("name", measurements.RIVALS)
@pytest.mark.crossed("kind")
@pytest.mark.slow
def test_rivals_reach_the_optimum(name, kind):
    posed, best = posed_with_optimum(kind)
    run = rivals.run(RIVALS[name], posed.composite, best + 5e-9 * abs(best), 5000)
    x = unraveller(posed.zeros)(run.x)
    assert posed.judge.objective(x) == pytest.approx(best, rel=1e-8)
    assert best - 0.01 * abs(best) < posed.judge.lower_bound(x) < best + 1e-9 * abs(best)


@pytest.mark.parametrize("name", [name for name in RIVALS if name != measurements.LBFGS])
@pytest.mark.slow
def test_rivals_count_their_prox_calls(name, monkeypatch):
    calls, prox = [], FlatPenalty.prox
    monkeypatch.setattr(FlatPenalty, "nearest_feasible", lambda self, x: x)
    monkeypatch.setattr(
        FlatPenalty, "prox", lambda *a: jax.debug.callback(lambda: calls.append(1)) or prox(*a)
    )
    run = rivals.run(RIVALS[name], posed_with_optimum("geometric")[0].composite, -np.inf, 60)
    jax.effects_barrier()
    assert run.num_prox == len(calls) > 60  # so some step backtracked


def test_a_failure_is_never_the_best():
    costs = {"a": np.array([1.0, np.inf, np.inf]), "b": np.array([3.0, 2.0, np.inf])}
    np.testing.assert_equal(summary.ratios(costs), {"a": [1, np.inf, np.inf], "b": [3, 1, np.inf]})


def overrun():
    with deadline(0.1):
        time.sleep(60)


@pytest.mark.slow
def test_the_worker_outlives_a_deadline():
    worker = Worker(measurements.__name__)
    with pytest.raises(TimeoutError):
        worker.call(overrun)
    assert worker.call(abs, -2) == 2
    worker.close()


def test_a_ledger_keeps_its_rows(tmp_path):
    rows = [
        {"problem": "1, 2 × 3", "solver": "a", "seconds": 0.1, "gap": 0.0},
        {"problem": "7", "solver": "b", "failure": "out of time"},
    ]
    Ledger(path := tmp_path / "rows.csv").add(rows)
    assert Ledger(path).rows == rows
    path.write_text("problem;solver\na;b")
    with pytest.raises(datasets.DataError, match=r"rows\.csv.*Delete it"):
        Ledger(path)


def test_missing_and_unreadable_data_is_named(tmp_path, capsys):
    plan.tasks_for(tmp_path, [], is_quick=False)
    assert "a8a, a9a. Such sets come from https" in capsys.readouterr().out
    (tmp_path / "broken.xz").write_text("1 1:2")
    for name, message in (("broken", r"broken\.xz cannot be read"), ("a1a", "no data set a1a")):
        with pytest.raises(datasets.DataError, match=f"{message}.*Such sets come from"):
            datasets.load(tmp_path, name)


@pytest.mark.slow
def test_the_quick_run_finishes_and_resumes(tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    data.mkdir()
    dump_svmlight_file(X * (np.abs(X) > 1.8), y, str(data / "a1a"))
    dump_svmlight_file(X, CLASSES, str(data / "three"))
    command = [sys.executable, "-m", "benchmarks.paper", "--data", data, "--out", out, "--quick"]
    subprocess.run(command, check=True, cwd=Path(__file__).parent.parent)
    assert {path.stem for path in out.glob("*.png")} == set(plan.EXPERIMENTS)
    tables = {path.stem: Ledger(path).rows for path in out.glob("*.csv")}
    failures = {row["solver"] for rows in tables.values() for row in rows if "failure" in row}
    assert failures <= {"AT, no restart (reimplemented)"}  # too slow for 1e-12
    assert [row["gap"] <= 1e-6 for row in tables["logistic"]] == [True] * 10

    (out / "logistic.csv").unlink()
    Ledger(out / "logistic.csv").add(tables["logistic"][:-1])
    subprocess.run(command, check=True, cwd=Path(__file__).parent.parent)
    *kept, redone = Ledger(out / "logistic.csv").rows
    assert kept == tables["logistic"][:-1]
    assert redone["solver"] == tables["logistic"][-1]["solver"]
    assert Ledger(out / "multinomial.csv").rows == tables["multinomial"]


def test_the_summary_reads_every_speed_up_of_a_race_but_its_means():
    text = "A note.\n\n| job | speed-up | ms | speed-up |\n| --- | --- | --- | --- |\n"
    text += "| a | 1,052× | 3 | 0.5× |\n| b | – | 4 | 8.0× |\n| **mean** | 9× | | 9× |\n"
    figures = list(report.figures_in("device", text))
    assert [race.speed_ups for race in report.races(figures)] == [[1052], [0.5, 8]]
    assert report.summary(figures).endswith("| 2.0× | 0.50× | **1/2** |")


def test_the_page_sums_up_the_rows_of_every_benchmark():
    figures = report.stored()
    assert {f.benchmark for f in figures} == {*report.RACES, *report.UNSHOWN, *report.shown()}
    assert {f.benchmark for f in figures if f.column == "speed-up"} == set(report.RACES)
    assert report.summary(figures) in report.PAGE.read_text("utf-8")
