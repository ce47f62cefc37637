"""Sums such as X₁a + X₂b + c, gathered into one product with an intercept.

All terms of a sum reach it by additions alone. So the whole can stand in for its largest product,
while the others are held at their values for x = 0. Offsets stay where the user put them.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import numpy as np

from jaxscl.structure import primitives
from jaxscl.structure.owners import NOBODY, compact, move, numbered
from jaxscl.structure.products import Product
from jaxscl.structure.program import Key, Op, Program, Value, value_of
from jaxscl.structure.selections import Selection, are_distinct


class Term(NamedTuple):
    """A product or a selection, on its way into a sum."""

    key: Key
    selection: Selection
    product: Product | None
    sign: int
    # For each entry of the sum, which of the term's own it holds. A product's are numbered as z is.
    places: np.ndarray


class Block(NamedTuple):
    """Some columns of the matrix. A term that is no product is the intercept, or one column."""

    term: Term
    coordinates: np.ndarray  # features by outputs
    places: np.ndarray | None = None  # of an intercept's entries in its term

    @property
    def is_scaled(self) -> bool:
        is_column = self.term.product is None and self.places is None  # which holds its factors
        return self.term.sign < 0 or (self.term.selection.is_scaled and not is_column)


@dataclasses.dataclass(frozen=True, eq=False)
class Sum:
    lead: Product
    blocks: tuple[Block, ...]
    intercept: Block | None = None

    @property
    def parts(self) -> tuple[Block, ...]:
        return self.blocks if self.intercept is None else (*self.blocks, self.intercept)

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        """Features by outputs. The intercept is the last feature."""
        return np.vstack([block.coordinates for block in self.parts])

    @property
    def is_scaled(self) -> bool:
        return any(block.is_scaled for block in self.parts)


def find_sums(
    program: Program, selections: dict[Value, Selection], products: dict[Value, Product]
) -> list[Sum]:
    open_sums: dict[Value, list[Term]] = {}

    def terms_of(op: Op, index: int) -> list[Term]:
        value = op.inputs[index]
        if value in selections:
            is_added = op.name in primitives.SUMS
            return [Term((op, index), selections[value], None, 1, numbered(value))] * is_added
        return open_sums.pop(value, []) if program.num_uses[value] == 1 else []

    for op in program.ops:
        result = op.outputs[0]
        if product := products.get(result):
            places = product.as_result(np.arange(result.size))
            open_sums[result] = [Term(result, product.selection, product, 1, places)]
        elif not op.varying or not op.is_linear or result in selections:
            continue
        elif op.name in primitives.RESHAPES:
            terms = terms_of(op, 0)
            open_sums[result] = [t._replace(places=move(op, [t.places])[0]) for t in terms]
        elif op.name in primitives.SUMS or op.name == "neg":
            signs = {"neg": [-1], "sub": [1, -1]}.get(op.name, [1, 1])
            open_sums[result] = [
                term._replace(sign=term.sign * sign, places=compact(term.places, result.shape))
                for index, sign in enumerate(signs)
                for term in terms_of(op, index)
            ]
    return [_gathered(terms) for terms in open_sums.values() if any(t.product for t in terms)]


def _gathered(terms: list[Term]) -> Sum:
    """The largest product, with the terms that fit beside it. The rest stay in the program."""
    first = max(terms, key=lambda term: term.product.coordinates.size if term.product else 0)
    lead = cast(Product, first.product)
    total = Sum(lead, (Block(first._replace(sign=1), lead.coordinates),))
    for term in terms:
        term = term._replace(sign=term.sign * first.sign)
        if term.product is None and not total.intercept and (block := _as_intercept(term, first)):
            grown = dataclasses.replace(total, intercept=block)
        elif block := _as_columns(term, first):
            grown = dataclasses.replace(total, blocks=(*total.blocks, block))
        else:
            continue
        total = grown if are_distinct(grown.coordinates) else total
    return total


def _as_intercept(term: Term, first: Term) -> Block | None:
    lead = cast(Product, first.product)
    ids = np.broadcast_to(term.selection.coordinates, value_of(term.key).shape).ravel()
    outputs = compact(first.places // lead.num_rows, first.places.shape)
    found = compact(ids[term.places], term.places.shape)
    if term.selection.is_uneven or found.shape != outputs.shape:
        return None
    by_output = np.full(len(lead.has_output), NOBODY)
    by_output[outputs] = found
    if (by_output[outputs] != found).any() or ((by_output != NOBODY) != lead.has_output).any():
        return None
    coordinates = by_output[lead.has_output]
    return Block(term, coordinates[None], np.array([np.argmax(ids == c) for c in coordinates]))


def _as_columns(term: Term, first: Term) -> Block | None:
    lead = cast(Product, first.product)
    value, product = value_of(term.key), term.product
    is_laid_out = any(p and p.op.name == primitives.DESIGN_PRODUCT for p in (lead, product))
    if (
        is_laid_out
        or value.size != lead.result.size
        or not np.array_equal(term.places, first.places)
    ):
        return None
    if product:
        fits = np.array_equal(product.has_output, lead.has_output)
        return Block(term, product.coordinates) if fits else None
    ids = term.selection.coordinates
    fits = len(lead.has_output) == ids.size == 1 and ids.item() != NOBODY
    return Block(term, ids.reshape(1, 1)) if fits else None
