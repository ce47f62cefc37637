"""Runs adelie in an environment of its own: reads a tolerance from each line, and times a path."""

import sys
import time

import adelie
import numpy as np
import scipy.sparse


def main(folder: str) -> None:
    job = np.load(f"{folder}/job.npz")
    is_sparse = not job["X"].ndim
    X = scipy.sparse.load_npz(f"{folder}/X.npz") if is_sparse else np.asfortranarray(job["X"])
    y, strengths, groups = job["y"], job["strengths"], job["groups"]
    for line in sys.stdin:
        start = time.perf_counter()
        state = adelie.grpnet(
            (adelie.matrix.sparse if is_sparse else adelie.matrix.dense)(X),
            adelie.glm.binomial(y),
            groups=groups,
            penalty=np.ones(len(groups)),
            lmda_path=strengths,
            intercept=False,
            early_exit=False,
            tol=float(line),
            irls_tol=float(line),
            progress_bar=False,
        )
        seconds = time.perf_counter() - start
        scipy.sparse.save_npz(f"{folder}/path.npz", state.betas)
        print("seconds", seconds, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
