"""How a solve can end, and what to advise if it failed."""

import enum

import numpy as np

from jaxscl._types import Array


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    NOT_CONVEX = 5
    INVALID = 6


class Cause(enum.IntEnum):
    """What a solve saw go wrong. Stored solutions hold these numbers."""

    NONE = 0
    LEFT_DOMAIN = 1
    KINK = 2
    VALUES_DISAGREE = 3
    FIRST_ORDER = 4  # nothing, but Newton's method may take fewer steps
    UNPENALISED = 5  # the penalty does not grow along the ray
    ROUNDS_ITSELF = 6
    NO_POINT = 7  # meets all the constraints
    SLOW_PROX = 8
    MISREAD = 9  # the structure that was read from the loss does not give its values
    UNDERFLOW = 10  # of the curvature along a column of the data
    OWN_PROX = 11  # nothing, but the prox is the user's
    SEPARATED = 12  # a ray that only some rows see


_KINK = (
    "the loss is not smooth: its slope jumps, as at a kink of `abs`, `maximum` or a norm. Move "
    "that term into `prox`, where `jaxscl.prox` has L1, total variation and more, or smooth it."
)
_DOMAIN = (
    "steps kept leaving the loss's domain, where it is NaN or inf. Keep x inside by a constraint "
    "in `prox`, such as `box`."
)
_OWN_PROX = (
    "check your own `prox`. It is called as `prox(v, step)`, and must return the minimiser of "
    "g(z) + ‖z − v‖² / (2 step) for a convex g. Wrap a projection, whose second argument is "
    "something else, in `jaxscl.prox.from_projection`. If it is right, raise"
)
_ADVICE = {
    (Status.STALLED, Cause.OWN_PROX): f"{_OWN_PROX} `tol` or use float64.",
    (Status.MAX_STEPS, Cause.OWN_PROX): f"{_OWN_PROX} `max_steps`.",
    (Status.MAX_STEPS, Cause.NONE): "the steps ran out. Raise `max_steps` or `tol`, or start "
    "nearer to the solution.",
    (Status.MAX_STEPS, Cause.FIRST_ORDER): "the steps ran out. Raise `max_steps`, or use "
    "`minimize` or `prox_newton`.",
    (Status.MAX_STEPS, Cause.SLOW_PROX): "the iteration for the prox of a sum or of `compose` is "
    "too slow, as it is for a badly conditioned `D`. Raise `tol`, or use float64.",
    (Status.INVALID, Cause.NO_POINT): "no point meets all the constraints. Widen one, or drop it.",
    (Status.INVALID, Cause.UNDERFLOW): "a column of the data is so small, below about 1e-14 in "
    "float32, that its squares underflow. Rescale it, drop it, or use float64.",
    (Status.MAX_STEPS, Cause.KINK): _KINK,
    (Status.MAX_STEPS, Cause.LEFT_DOMAIN): f"{_DOMAIN} Or raise `max_steps`.",
    (Status.STALLED, Cause.NONE): "rounding errors stopped progress before `tol` was met. Raise "
    "`tol`, centre and scale the data, or use float64.",
    (Status.STALLED, Cause.ROUNDS_ITSELF): "the loss rounds its own numbers, by a type such as "
    "bfloat16 or by a `precision` below the highest. Remove that, or raise `tol`.",
    (Status.STALLED, Cause.MISREAD): "jaxscl misread the structure of the loss. Pass the variable "
    "through `jax.lax.optimization_barrier` at its start, so that it runs as it was written.",
    (Status.STALLED, Cause.KINK): _KINK,
    (Status.STALLED, Cause.LEFT_DOMAIN): _DOMAIN,
    (Status.NONFINITE, Cause.NONE): "the loss, its derivatives or the prox gave NaN or inf. Check "
    "the data and the penalty's numbers, and start where the loss is finite.",
    (Status.UNBOUNDED, Cause.NONE): "the objective falls for ever along a ray, faster than the "
    "penalty grows, so it has no minimiser. Strengthen the penalty, or bound the variable.",
    (Status.UNBOUNDED, Cause.UNPENALISED): "the objective falls for ever along coordinates that "
    "bear no penalty, so it has no minimiser. Give those a penalty or a bound. If an intercept "
    "runs off, check the targets: they may be all of one class, or all zero.",
    (
        Status.UNBOUNDED,
        Cause.SEPARATED,
    ): "some columns predict some rows perfectly, as a level does "
    "whose targets are all of one class, or all zero. Their coefficients grow for ever, so the "
    "values in `x` are arbitrary. Give them a penalty, or drop those columns or rows.",
    (Status.NOT_CONVEX, Cause.NONE): "the loss curves downwards. Check its signs, or ask for a "
    "stationary point with `Loss(fun, convex=False)`.",
    (Status.NOT_CONVEX, Cause.VALUES_DISAGREE): "the loss's values and gradients fit no convex "
    "function. Check any custom derivative. If it is convex only on a domain, as 1/x is, make it "
    "inf outside. If it is not convex, pass `Loss(fun, convex=False)`.",
    (Status.INVALID, Cause.NONE): "a traced input is out of range, such as a negative strength, "
    "weight or M_f, or an empty constraint set. Repeat the call outside `jit` and `vmap` to see "
    "which.",
}
_OF_MATRICES = (
    "the loss is not convex over all square matrices. One such as −log det is convex only on the "
    "symmetric, positive definite ones: pass it (X + Xᵀ) / 2, and compute it by `cholesky`, which "
    "unlike `slogdet` is NaN outside that domain. For any other loss, check its signs and any "
    "custom derivative, or ask for a stationary point with `Loss(fun, convex=False)`."
)


def describe_failure(status: Array, cause: Array | None, shapes: list[tuple[int, ...]]) -> str:
    """The causes and remedies for the members that failed. `shapes` are those of x's arrays."""
    codes = np.asarray(status)
    if not codes.any():
        return ""
    causes = np.broadcast_to(Cause.NONE if cause is None else cause, codes.shape)
    matrices = (shape[codes.ndim :] for shape in shapes)
    is_square = any(len(shape) == 2 and shape[0] == shape[1] > 1 for shape in matrices)
    messages = []
    for code in map(Status, np.unique(codes[codes != Status.CONVERGED])):
        own = [cause for cause in Cause if cause and (code, cause) in _ADVICE]
        advised = np.where(np.isin(causes, own), causes, Cause.NONE)
        for reason in np.unique(advised[codes == code]):
            advice = _ADVICE[code, Cause(reason)]
            advice = _OF_MATRICES if code == Status.NOT_CONVEX and is_square else advice
            if not codes.ndim:
                return f"The solve ended with {code.name}: {advice}"
            places = np.argwhere((codes == code) & (advised == reason)).tolist()
            members = [str(tuple(place) if place[1:] else place[0]) for place in places]
            messages.append(
                f"{len(members)} of {codes.size} solves ended with {code.name}: {advice} "
                f"Members: {first_few(members)}."
            )
    return "\n".join(messages)


def first_few(names: list[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
