"""The four solvers."""

from typing import Any, Literal

from jaxscl.losses.base import Loss
from jaxscl.prox.flat import FlatPenalty
from jaxscl.solvers import plan
from jaxscl.solvers.methods.base import Method
from jaxscl.solvers.methods.bfgs import FullBFGS, LimitedBFGS
from jaxscl.solvers.methods.gradient import Gradient
from jaxscl.solvers.methods.paper import PaperGradient, PaperNewton, PaperQuasiNewton
from jaxscl.solvers.methods.quasi_newton import QuasiNewton
from jaxscl.solvers.solution import Solution
from jaxscl.solvers.solve import Keywords, as_count, solve

Step = Literal["auto", "paper"]

_LONGEST_MEMORY = 1_000
_FULL_BFGS_UP_TO = 5_000  # coordinates: 200 MB for each copy of the matrix


def minimize(
    loss: Any,
    prox: Any = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimises F = f + g by the method that is fastest for the problem's structure and shape.

    Args:
        loss: f: a `Loss`, or a bare function of x, whose M_f is then estimated on the way.
        prox: g: a `Penalty`, a bare function `prox(v, step)`, None, or a pytree of these that is
            a prefix of `x0`.
        x0: The start: any pytree of floating arrays, inside the constraint set or not. A built-in
            loss needs none: its coefficients start at zero.
        tol: The bound on `Solution.residual`; it may be traced. The default aims at a relative
            objective gap below 1e-8 in float64, and below 1e-4 in float32.
        max_steps: The most steps to take. The default depends on the method.
        step: "auto" tries a long step and keeps the analytic one as its floor. "paper" is the
            rule of Tran-Dinh, Li and Cevher as published.
        history: Whether to record each step in `Solution.history`.
        progress: Whether to show a progress bar on stderr.

    Returns:
        A `Solution`. Outside JAX's transformations, a failure also issues `ConvergenceWarning`.

    >>> loss = jaxscl.Loss(lambda x: jnp.sum(jnp.exp(x) - jnp.array([3.0, 1.2]) * x), M_f=1.0)
    >>> solution = jaxscl.minimize(loss, jaxscl.prox.l1(1.0), jnp.zeros(2))
    >>> print(solution.x.round(3), solution.converged)
    [0.693 0.   ] True
    """
    keywords = Keywords(tol, max_steps, step, history, progress)
    return solve(plan.published if step == "paper" else plan.fastest, loss, prox, x0, keywords)


def prox_gradient(
    loss: Any,
    prox: Any = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    metric: Literal["diagonal", "scalar"] | None = None,
) -> Solution:
    """Proximal gradient: x ← x + α (prox(x − H⁻¹∇f) − x), with one prox a step.

    H is a Barzilai-Borwein multiple of the Hessian's diagonal (`metric="diagonal"`) or of the
    identity (`metric="scalar"`). The default is diagonal, or scalar with `step="paper"`.
    `step="auto"` adds momentum. The other arguments are those of
    `minimize`.

    >>> solution = jaxscl.prox_gradient(lambda x: jnp.cosh(x - 2), jaxscl.prox.box(0, 1), 0.0)
    >>> print(solution.x)
    1.0
    """
    if metric not in (None, "diagonal", "scalar"):
        raise ValueError(f'`metric` must be "diagonal" or "scalar", but it is {metric!r}.')
    chosen = (
        PaperGradient(metric != "diagonal") if step == "paper" else Gradient(metric == "scalar")
    )
    keywords = Keywords(tol, max_steps, step, history, progress)
    return solve(chosen, loss, prox, x0, keywords)


def prox_newton(
    loss: Any,
    prox: Any = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Proximal Newton: steps towards the minimiser of ⟨∇f, d⟩ + ½ dᵀ∇²f d + g(x + d).

    That subproblem is solved more exactly as the solution nears, and without forming the Hessian
    where that would not pay. The arguments are those of `minimize`.

    >>> print(jaxscl.prox_newton(lambda x: jnp.cosh(x - 2), None, 0.0).x.round(3))
    2.0
    """
    choose = PaperNewton() if step == "paper" else plan.newton
    keywords = Keywords(tol, max_steps, step, history, progress)
    return solve(choose, loss, prox, x0, keywords)


def prox_quasi_newton(
    loss: Any,
    prox: Any = None,
    x0: Any = None,
    *,
    tol: Any = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    memory: int | Literal["full"] | None = plan.DEFAULT_MEMORY,
) -> Solution:
    """Proximal quasi-Newton: as `prox_newton`, with a BFGS model in place of the Hessian.

    `memory` is the number of steps that L-BFGS remembers. With `memory="full"` or None it is
    full BFGS, which holds a p × p matrix. The other arguments are those of `minimize`.

    >>> print(jaxscl.prox_quasi_newton(lambda x: jnp.cosh(x - 2), None, 0.0).x.round(3))
    2.0
    """

    def choose(loss: Loss, penalty: FlatPenalty) -> Method:
        if memory not in ("full", None):
            if (count := as_count("memory", memory, least=1)) > _LONGEST_MEMORY:
                raise ValueError(
                    f"`memory` is limited to {_LONGEST_MEMORY:,} steps, but it is {count:,}. "
                    'Lower it, or use `memory="full"`.'
                )
            if step == "paper":
                return PaperQuasiNewton(LimitedBFGS(count))
            return plan.limited_bfgs(loss, penalty, count)
        if (size := sum(penalty.sizes)) > _FULL_BFGS_UP_TO:
            raise ValueError(
                f"`memory={memory!r}` holds a p × p matrix and is limited to {_FULL_BFGS_UP_TO:,} "
                f"coordinates, but there are {size:,}. Use L-BFGS, such as `memory=10`."
            )
        return (PaperQuasiNewton if step == "paper" else QuasiNewton)(FullBFGS())

    keywords = Keywords(tol, max_steps, step, history, progress)
    return solve(choose, loss, prox, x0, keywords)
