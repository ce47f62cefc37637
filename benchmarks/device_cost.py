"""What a sweep of 32 strengths makes an accelerator do. These are counts, and not times."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxscl
from benchmarks import harness, sweep
from benchmarks.counting import run_and_count
from benchmarks.device import generated

TOL = 1e-3


def main() -> None:
    problem = generated(4000, 200)
    X, y = (np.asarray(a, np.float32) for a in (problem.X, problem.y))
    strengths = np.geomspace(0.5, 0.01, 32, dtype=np.float32) * np.abs(y @ X).max() / (2 * len(y))
    dense = jaxscl.losses.logistic(X, y)
    sparse = jaxscl.losses.logistic(scipy.sparse.csr_array(X * (np.abs(X) > 2)), y)

    def of_dense(shape: tuple[int, ...]) -> float:
        return math.prod(shape) / X.size if len(y) in shape and 32 not in shape else 0

    def built_in(loss: Any, strength: jax.Array) -> jax.Array:
        return jaxscl.minimize(loss, jaxscl.prox.l1(strength), tol=TOL).x

    def own(solve: Any) -> Any:
        return lambda data, strength: solve(*data, strength, TOL)[0]

    jobs = {
        "jaxopt, own loss": (own(sweep.with_jaxopt), (X, y)),
        "`prox_gradient`, own loss": (own(sweep.with_jaxscl(jaxscl.prox_gradient)), (X, y)),
        "`minimize`, own loss": (own(sweep.with_jaxscl(jaxscl.minimize)), (X, y)),
        "`minimize`, built-in dense": (built_in, dense),
        "`minimize`, built-in sparse": (built_in, sparse),
    }
    harness.print_header("sweep", "operations", "host waits", "passes over dense data")
    for name, (solve, data) in jobs.items():
        _, counts = run_and_count(jax.vmap(solve, (None, 0)), data, strengths, is_data=of_dense)
        passes = "–" if data is sparse else f"{counts.passes:,.0f}"
        harness.print_row(name, f"{counts.operations:,.0f}", f"{counts.waits:,.0f}", passes)


if __name__ == "__main__":
    main()
