"""The subproblem min ⟨∇f, z − x⟩ + ½‖z − x‖²_H + g(z), from products with H."""

import jax

from jaxscl._types import Count
from jaxscl.linalg.cg import Product
from jaxscl.prox.flat import FlatPenalty
from jaxscl.prox.separable import as_separable
from jaxscl.solvers.subproblem.faces import solve_on_faces
from jaxscl.solvers.subproblem.groups import has_groups_alone, solve_on_groups
from jaxscl.solvers.subproblem.query import Inner, Query
from jaxscl.solvers.subproblem.spectral import solve_spectrally


def solve_subproblem(
    penalty: FlatPenalty, query: Query, product: Product, diagonal: jax.Array, max_steps: Count
) -> Inner:
    """Cuts the residual by `query.accuracy`. H is `product`, and its diagonal about `diagonal`."""

    added = query.damping if query.concavity is None else query.damping + query.concavity

    def damped(d: jax.Array) -> jax.Array:
        return product(d) + added * d

    if (separable := as_separable(penalty)) is not None:
        return solve_on_faces(separable, query, damped, diagonal + query.damping, max_steps)
    if has_groups_alone(penalty) and query.concavity is None:
        return solve_on_groups(penalty, query, damped, diagonal + query.damping, max_steps)
    return solve_spectrally(penalty, query, damped, diagonal, max_steps)
