"""The four solvers."""

from typing import Literal

from jaxscl._types import LossLike, PyTree, Scalar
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
Derivative = Literal["at_solution", "at_iterate"]

_LONGEST_MEMORY = 1_000
_FULL_BFGS_UP_TO = 5_000  # coordinates: 200 MB for each copy of the matrix


def minimize(
    loss: LossLike,
    prox: PyTree = None,
    x0: PyTree = None,
    *,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    derivative: Derivative = "at_solution",
) -> Solution:
    """Minimises F(x) = f(x) + g(x), by the method that is fastest for the problem's structure.

    The first call for each shape of problem compiles, for a few seconds. New data, strengths and
    tolerances of the same shape compile nothing. It works under `jit` and `vmap`.

    The solution's `x` and `value` are differentiable, in both modes, with respect to every array
    and float that the loss or the penalty holds or closes over. The derivative comes from the
    optimality condition, so no steps are stored, and that with respect to `x0` is zero.

    Args:
        loss: f: a JAX function from x to one real number, a `Loss`, or one of `jaxscl.losses`. It
            must be convex and twice differentiable. A kink, such as that of |x|, belongs in `prox`.
        prox: g: one of `jaxscl.prox`, a function `prox(v, step)`, or a pytree of these that is a
            prefix of `x0`. The default is no penalty.
        x0: The start: any pytree of real or complex arrays, inside the constraint set or not. A
            built-in loss needs none: its coefficients start at zero.
        tol: The bound on `Solution.residual`, which is about the square root of the share of F
            that is left to gain. It does not depend on the units of F or of x, and may be traced.
            The default is 1e-7 in float64 and 5e-5 in float32, which keeps the relative gap in F
            below 1e-8 and 1e-4.
        max_steps: The most steps to take. The default is 2,000 for Newton's method, 5,000 for
            quasi-Newton, 20,000 for proximal gradient and 200 for the interior-point method.
        step: "auto" tries a long step, and shortens it if F does not fall enough. The analytic
            step for M_f is its floor. "paper" always takes that, as Tran-Dinh, Li and Cevher do.
        history: Whether to record each step in `Solution.history`.
        progress: Whether to show a progress bar on stderr.
        derivative: With "at_solution", a solve that did not converge has NaN derivatives. With
            "at_iterate", one that ended `MAX_STEPS` or `STALLED` is differentiated as if its `x`
            were the solution. That suits bilevel training with a few warm-started steps.

    Returns:
        A `Solution`. Outside JAX's transformations, a failure also issues `ConvergenceWarning`.
        Inside one, check `Solution.converged`.

    >>> loss = jaxscl.Loss(lambda x: jnp.sum(jnp.exp(x) - jnp.array([3.0, 1.2]) * x), M_f=1.0)
    >>> solution = jaxscl.minimize(loss, jaxscl.prox.l1(1.0), jnp.zeros(2))
    >>> print(solution.x.round(3), solution.converged)
    [0.693 0.   ] True
    """
    keywords = Keywords(tol, max_steps, step, history, progress, derivative)
    return solve(plan.published if step == "paper" else plan.fastest, loss, prox, x0, keywords)


def prox_gradient(
    loss: LossLike,
    prox: PyTree = None,
    x0: PyTree = None,
    *,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    derivative: Derivative = "at_solution",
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
    keywords = Keywords(tol, max_steps, step, history, progress, derivative)
    return solve(chosen, loss, prox, x0, keywords)


def prox_newton(
    loss: LossLike,
    prox: PyTree = None,
    x0: PyTree = None,
    *,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    derivative: Derivative = "at_solution",
) -> Solution:
    """Proximal Newton: steps towards the minimiser of ⟨∇f, d⟩ + ½ dᵀ∇²f d + g(x + d).

    That subproblem is solved more exactly as the solution nears, and without forming the Hessian
    where that would not pay. The arguments are those of `minimize`.

    >>> print(jaxscl.prox_newton(lambda x: jnp.cosh(x - 2), None, 0.0).x.round(3))
    2.0
    """
    choose = PaperNewton() if step == "paper" else plan.newton
    keywords = Keywords(tol, max_steps, step, history, progress, derivative)
    return solve(choose, loss, prox, x0, keywords)


def prox_quasi_newton(
    loss: LossLike,
    prox: PyTree = None,
    x0: PyTree = None,
    *,
    tol: Scalar | None = None,
    max_steps: int | None = None,
    step: Step = "auto",
    history: bool = False,
    progress: bool = False,
    derivative: Derivative = "at_solution",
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

    keywords = Keywords(tol, max_steps, step, history, progress, derivative)
    return solve(choose, loss, prox, x0, keywords)
