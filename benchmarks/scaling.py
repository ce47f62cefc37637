"""How time and memory grow with a generated sparse logistic problem."""

import argparse
import ctypes
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxscl
from benchmarks import harness
from benchmarks.linear import accuracy_test, ours
from benchmarks.peers import fastest_peer
from benchmarks.reference import L1Problem


def generated(num_rows: int, num_columns: int, num_entries: int) -> L1Problem:
    """Like text: a few columns are common and most are rare, and rows have unit length."""
    rng = np.random.default_rng(0)
    frequencies = 1 / (np.arange(num_columns) + 10)  # Zipf's law
    columns = rng.choice(num_columns, num_entries, p=frequencies / frequencies.sum())
    entries = rng.exponential(size=num_entries), (rng.integers(0, num_rows, num_entries), columns)
    X = scipy.sparse.csr_matrix(entries, shape=(num_rows, num_columns))
    X.data *= np.log((1 + num_rows) / np.maximum(X.getnnz(axis=0), 1))[X.indices]  # tf-idf
    X.data /= np.sqrt(X.multiply(X).sum(axis=1).A1).repeat(np.diff(X.indptr))
    z = X @ (rng.normal(size=num_columns) * (rng.uniform(size=num_columns) < 0.3))
    return L1Problem("logistic", X, np.sign(4 * z / z.std() + rng.logistic(size=num_rows)))


def solve(loss: jaxscl.Loss, strength: float) -> Any:
    return jaxscl.minimize(loss, jaxscl.prox.l1(strength))


def growth_of_process(call: Callable[[], Any]) -> float:
    """The bytes by which a call raises the peak of resident memory. It needs Linux."""

    def peak() -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or else memory that was freed is used again unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    jax.block_until_ready(call())
    return peak() - before


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(harness.describe_machine())
    harness.print_header("rows × columns", "entries", "ms a step", "memory MB", "memory / data")
    for rows, columns, entries in ((7_000, 2_000, 1), (70_000, 2_000, 10), (7_000, 20_000, 10)):
        problem = generated(rows, columns, 370_000 * entries).at_fraction(0.1)
        arguments, X = (problem.loss(), problem.strength), problem.X
        program: Any = harness.compiled(solve, *arguments)[0]
        seconds = harness.best_time(lambda p=program, a=arguments: p(*a))
        use = program.memory_analysis()
        memory = use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
        harness.print_row(
            f"{rows:,} × {columns:,}",
            f"{X.nnz:,}",
            harness.milliseconds(seconds / int(program(*arguments).num_steps)),
            f"{memory / 1e6:.0f}",
            f"{memory / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes):.1f}",
        )

    problem = generated(72_309, 20_958, 3_700_000).at_fraction(0.01)
    loss, strengths, is_accurate = problem.loss(), [problem.strength], accuracy_test([problem])
    nonzeros = np.count_nonzero(jax.device_get(ours(loss, strengths, 1e-6)[0]))
    seconds = harness.time_to_accuracy(lambda tol: ours(loss, strengths, tol), is_accurate).seconds
    peer, peer_seconds = fastest_peer(problem, strengths, is_accurate)
    print(
        f"\nAt 72,309 × 20,958 and 0.01 of the largest strength ({nonzeros:,} nonzeros), "
        "jaxscl takes "
        f"{harness.milliseconds(seconds)} ms and {peer} {harness.milliseconds(peer_seconds)} ms."
    )
    if sys.platform == "linux":
        growth = growth_of_process(lambda: ours(problem.loss(), strengths, 1e-6))
        size = problem.X.data.nbytes + problem.X.indices.nbytes
        print(f"A build and a solve grow the process by {growth / size:.1f} times the data.")


if __name__ == "__main__":
    harness.run(main)
