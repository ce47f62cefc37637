"""A frame of insurance policies, with targets of each family, and statsmodels' fits to them."""

import functools

import numpy as np
import pandas as pd
import statsmodels.api as sm

rng = np.random.default_rng(0)
N = 400
FRAME = pd.DataFrame(
    {
        "year": rng.integers(2015, 2025, N),
        "region": rng.choice(["west", "north", "south"], N),
        "US$ value": rng.lognormal(9, 0.5, N),
        "band": pd.Categorical(rng.choice([30, 4, 100], N), [30, 4, 100, 5]),
    }
)
NAMES = ["year", "region[south]", "region[west]", "US$ value", "band[4]", "band[100]"]
ALL_LEVELS = np.column_stack(
    [
        FRAME.year,
        *(FRAME.region == level for level in ("north", "south", "west")),
        FRAME["US$ value"],
        *(FRAME.band == level for level in (30, 4, 100)),
    ]
)
X = np.delete(ALL_LEVELS, [1, 5], axis=1)
OFFSET, WEIGHTS, CLUSTERS = np.log(rng.uniform(0.5, 2, N)), rng.integers(0, 4, N), np.arange(N) // 9
Z = (X - X.mean(0)) @ [0.08, 0.5, -0.3, 3e-5, 0.4, 0] + OFFSET
CLAIMS = rng.poisson(np.exp(Z) * rng.gamma(3, 1 / 3, N))
FAMILIES = {
    "poisson": (CLAIMS, sm.families.Poisson()),
    "gamma": (rng.gamma(2, np.exp(Z)), sm.families.Gamma(sm.families.links.Log())),
    "squared": (Z + rng.normal(size=N) * (1 + X[:, 1]), sm.families.Gaussian()),
    "logistic": (rng.logistic(Z) > 0, sm.families.Binomial()),
    "negative_binomial": (CLAIMS, sm.families.NegativeBinomial(alpha=1.0)),
    "tweedie": (CLAIMS * rng.gamma(2, 0.5, N), sm.families.Tweedie(var_power=1.5)),
}
KINDS = {
    "model": ({}, {}),
    "robust": ({"kind": "robust"}, {"cov_type": "HC0"}),
    "clusters": (
        {"clusters": [f"agent {label}" for label in CLUSTERS]},
        {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}},
    ),
}


@functools.cache
def peer(family, kind):
    """Its intercept comes last."""
    y, distribution = FAMILIES[family]
    model = sm.GLM(1.0 * y, np.c_[X, np.ones(N)], distribution, offset=OFFSET)
    return model.fit(tol=1e-13, **KINDS[kind][1])
