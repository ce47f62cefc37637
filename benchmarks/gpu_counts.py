"""What the sweeps of `benchmarks.device` would launch on an H100. It needs no GPU.

The turns of each loop come from a run on the CPU. The times are a model, and no measurement.
"""

import argparse
import math

import jax
import numpy as np

from benchmarks import gpu_model, harness
from benchmarks.counting import Counted
from benchmarks.sweep_jobs import ACCURACY, FOR_ANY_DEVICE, JOBS, SOLVERS, TOLERANCES, Job


def cost(job: Job, solver: str) -> tuple[gpu_model.Cost, float]:
    """At the loosest accurate tolerance. Then the workspace, in members × rows."""
    inputs = job.inputs()
    sweep = Counted(job.sweep(solver), *inputs, np.float32(1))
    compiled = gpu_model.compiled(sweep.named, *inputs, np.float32(1))
    workspace = compiled.memory_analysis().temp_size_in_bytes / 4
    arrays = workspace / (len(job.strengths) * len(job.X))
    for tol in TOLERANCES:
        (x, _), counts = sweep(*inputs, np.float32(tol))
        if job.worst_error(x) <= ACCURACY:
            return gpu_model.Program(compiled.as_text()).cost(counts.runs), arrays
    return gpu_model.Cost(math.nan, math.nan, math.inf), arrays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=FOR_ANY_DEVICE)
    names = parser.parse_args().jobs
    jax.config.update("jax_platforms", "cpu")
    print(f"Compiled by JAX {jax.__version__} for an NVIDIA H100.")
    harness.print_header(
        "sweep", "solver", "launches", "waits", "modelled ms", "jaxopt ÷ this", "arrays"
    )
    for job in (JOBS[name]() for name in names):
        costs = {solver: cost(job, solver) for solver in SOLVERS}
        for solver, ((launches, waits, ms), arrays) in costs.items():
            ratio = harness.times(costs["jaxopt"][0].ms / ms)
            label = (job, solver) if solver == "jaxopt" else ("", f"`{solver}`")
            counts = f"{launches:,.0f}", f"{waits:,.0f}"
            harness.print_row(*label, *counts, f"{ms:.1f}", ratio, f"{arrays:.1f}")


if __name__ == "__main__":
    main()
