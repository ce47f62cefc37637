"""A loss as h(z, x), where z is a matrix times coefficients plus an intercept."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxscl.backend.jaxprs import Arrays
from jaxscl.structure import primitives
from jaxscl.structure.owners import NOBODY, Ownership, trace_owners
from jaxscl.structure.predictors import Block, Sum
from jaxscl.structure.program import Key, Known, Program, Value, value_of
from jaxscl.structure.selections import Selection, coordinates_of

MOST_PARTS = 3  # matrices that keep their own layouts in a stack. More are batches of one.


class Direct(enum.Enum):
    """How h depends on x itself."""

    NONE = enum.auto()
    SEPARABLE = enum.auto()  # by a term for each coordinate, as ridge does
    GENERAL = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """z has the rows of each sum in turn, along its last axis. All have the same coefficients."""

    program: Program
    selections: dict[Value, Selection]
    sums: tuple[Sum, ...]

    @property
    def num_rows(self) -> int:
        return sum(total.lead.num_rows for total in self.sums)

    @property
    def is_one_array(self) -> bool:
        """Whether its rows are those of dense arrays, side by side."""
        products = [block.term.product for block in self.sums[0].blocks]
        return len(self.sums) == 1 and all(not a or a.is_dense for a in products)

    @property
    def has_intercept(self) -> bool:
        return self.sums[0].intercept is not None

    @property
    def num_features(self) -> int:
        return len(self.sums[0].coordinates) - self.has_intercept

    @property
    def width(self) -> int:
        return self.sums[0].coordinates.shape[1]

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self.width,) if self.width > 1 else ()

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The coordinates of x: the coefficients, the intercept, and any others."""
        used, size = self.sums[0].coordinates.ravel(), sum(v.size for v in self.program.variables)
        return np.append(used, np.setdiff1d(np.arange(size), used, assume_unique=True))

    @property
    def num_others(self) -> int:
        return len(self.order) - self.sums[0].coordinates.size

    @functools.cached_property
    def keys(self) -> dict[Key, Block]:
        return {block.term.key: block for total in self.sums for block in total.parts}

    def _placed(self, z: Any, xp: ModuleType, filling: int) -> Known:
        """What stands in for the first product of each sum. `xp` is NumPy, or JAX's."""
        placed: Known = {}
        ends = np.cumsum([total.lead.num_rows for total in self.sums])
        for total, end in zip(self.sums, ends, strict=True):
            lead = total.lead
            if z.shape == lead.result.shape and len(self.sums) == 1 == self.width:
                return {lead.result: z}
            rows = z.reshape(self.width, -1)[:, end - lead.num_rows : end]
            for output in np.flatnonzero(~lead.has_output):
                blank = xp.full_like(rows[:1], filling)
                rows = xp.concatenate([rows[:output], blank, rows[output:]])
            placed[lead.result] = lead.as_result(rows)
        return placed

    def ownership(self, of_z: ArrayLike, of_x: Callable[[np.ndarray], np.ndarray]) -> Ownership:
        seeds: dict[Key, np.ndarray] = dict.fromkeys(self.keys, np.array(NOBODY))
        seeds |= self._placed(np.broadcast_to(of_z, (self.width, self.num_rows)), np, NOBODY)
        seeds |= {value: of_x(ids) for value, ids in coordinates_of(self.program).items()}
        return trace_owners(self.program, seeds)

    @functools.cached_property
    def by_row(self) -> Ownership:
        """Each row is an owner, and x is one more."""
        return self.ownership(np.arange(self.num_rows), lambda _: np.array(self.num_rows))

    @property
    def has_rows(self) -> bool:
        """Whether h is a sum of a term for each row, and one in x alone."""
        return self.by_row.coupler is None

    @functools.cached_property
    def is_entrywise(self) -> bool:
        """Whether it even has a term for each entry of z."""
        if not self.has_rows or self.width == 1:
            return self.has_rows
        by_output = self.ownership(np.arange(self.width)[:, None], lambda _: np.array(self.width))
        return by_output.coupler is None

    @functools.cached_property
    def direct_coordinates(self) -> np.ndarray:
        """Those that h reads other than through z."""
        ops = self.program.schedule(self.program.results, self.keys)
        readers = [op for op in ops if op.outputs[0] not in self.selections]
        keys = [*self.program.results, *(key for op in readers for key in op.reads(self.keys))]
        ids = [self.selections[k].coordinates.ravel() for k in keys if k in self.selections]
        return np.setdiff1d(np.concatenate([[NOBODY], *ids]), [NOBODY])

    @functools.cached_property
    def direct(self) -> Direct:
        if not self.direct_coordinates.size:
            return Direct.NONE
        is_separable = self.has_rows and not self.ownership(len(self.order), np.asarray).coupler
        return Direct.SEPARABLE if is_separable else Direct.GENERAL

    @property
    def has_other_products(self) -> bool:
        """Whether more than one matrix makes predictions from x."""
        ops = self.program.schedule(self.program.results, self.keys)
        maps = [op.outputs[0] for op in ops if op.name in primitives.PRODUCTS]
        return len(self.sums) > 1 or any(value.degree == 1 and value.size > 1 for value in maps)

    @property
    def can_centre(self) -> bool:
        """Whether there is an intercept that h sees only through z."""
        intercept = self.sums[0].intercept
        return bool(intercept and not np.isin(intercept.coordinates, self.direct_coordinates).any())

    def rest(self, data: Arrays) -> Callable[..., jax.Array]:
        """h, as a function of z and the leaves of x."""
        program, known = self.program, self.program.constants(data, self.keys)
        filled = [key for key, block in self.keys.items() if block.term.selection.has_constants]
        at_zero = known | {v: jnp.zeros(v.shape, v.dtype) for v in program.variables}
        offsets = dict(
            zip(filled, program.evaluate([*map(value_of, filled)], at_zero), strict=True)
        )

        def h(z: jax.Array, leaves: Sequence[jax.Array]) -> jax.Array:
            given = known | dict(zip(program.variables, leaves, strict=True))
            placed = self._placed(z, jnp, 0)
            for key in self.keys:
                like = value_of(key)
                term = placed[key] if key in placed else jnp.zeros(like.shape, like.dtype)
                given[key] = term.astype(like.dtype)
                if key in offsets:
                    given[key] += offsets[key]
            return program.evaluate(program.results, given)[0]

        return h

    def factors(self, values: Sequence[Value], known: Known) -> list[jax.Array]:
        """The factor of the coordinate in each entry of these selections."""
        variables = self.program.variables

        def select(leaves: list[jax.Array]) -> list[jax.Array]:
            return self.program.evaluate(values, known | dict(zip(variables, leaves, strict=True)))

        ones = [jnp.ones(value.shape, value.dtype) for value in variables]
        return jax.jvp(select, (ones,), (ones,))[1]

    def scales(self, data: Arrays, dtype: DTypeLike) -> jax.Array | None:
        """What each coordinate, in `order`, is multiplied by before the product."""
        if not self.sums[0].is_scaled:
            return None
        known: Known = dict(zip(self.program.data, data, strict=True))
        pieces = []
        for term, coordinates, places in self.sums[0].parts:
            factors = jnp.ones(coordinates.shape, dtype)
            if product := term.product:
                grid = product.as_grid(self.factors([product.coef], known)[0])
                factors = grid[np.ix_(product.has_feature, product.has_output)]
            elif places is not None:
                factors = self.factors([value_of(term.key)], known)[0].ravel()[places]
            pieces.append(term.sign * factors.ravel().astype(dtype))
        return jnp.concatenate([*pieces, jnp.ones(self.num_others, dtype)])
