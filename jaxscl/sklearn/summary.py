"""An estimator's table of coefficients."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

import jaxscl
from jaxscl._optional import import_optional
from jaxscl._types import Data, PyTree
from jaxscl.inference.covariance import estimate
from jaxscl.linalg.trees import ravel
from jaxscl.solvers.statuses import first_few

if TYPE_CHECKING:
    import pandas

_MOST_MISFIT = 0.01  # standard errors, by which the fit may miss the optimum of the data given


def with_errors(
    loss: jaxscl.Loss, x: PyTree, kind: str, clusters: Data, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their standard errors, as predictors by `names`."""

    def by_name(flat: np.ndarray) -> np.ndarray:
        return np.roll(np.reshape(flat, (len(names), -1)).T, isinstance(x, tuple), axis=1)

    def name(flags: np.ndarray) -> str:
        return first_few([names[i] for i in np.flatnonzero(by_name(flags).any(axis=0))])

    found = estimate(loss, x, kind, clusters, name)
    flat = ravel(x), np.sqrt(np.abs(np.diag(found.covariance))), found.step
    coef, errors, step = (by_name(np.asarray(a)) for a in flat)
    if np.any(np.abs(step) > _MOST_MISFIT * errors + 1e-7 * np.abs(coef).max()):
        raise ValueError(
            "The coefficients are not the optimum for these data, so they have no standard errors. "
            "Pass the `X`, `y`, `sample_weight` and `offset` of a fit that converged."
        )
    return coef, errors


def table(
    coef: np.ndarray, errors: np.ndarray | None, names: list[str], classes: np.ndarray | None
) -> "pandas.DataFrame":
    pd = import_optional("pandas", "sklearn")
    index = pd.Index(names) if classes is None else pd.MultiIndex.from_product([classes, names])
    frame = pd.DataFrame({"coef": coef.ravel()}, index)
    if errors is None:
        return frame
    frame["std_err"] = errors.ravel()
    frame["z"] = frame.coef / frame.std_err
    frame["p_value"] = 2 * ndtr(-frame.z.abs())
    margin = ndtri(0.975) * frame.std_err
    return frame.assign(lower=frame.coef - margin, upper=frame.coef + margin)
