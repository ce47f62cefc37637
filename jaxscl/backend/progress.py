"""A progress bar that compiled code can drive. It is the only host callback in jaxscl."""

import sys
from typing import Any

import jax
import jax.numpy as jnp

from jaxscl._optional import import_optional
from jaxscl._types import Array, Flag
from jaxscl.backend.batching import batch_max, batch_sum


class Bar:
    """Draws on stderr. Under `vmap` it is one bar, for the member that is furthest behind."""

    def __init__(self, title: str, unit: str, figure: str, total: int | None = None) -> None:
        self.options = {"desc": title, "unit": unit, "total": total}
        self.figure, self.tqdm, self.shown = figure, import_optional("tqdm", "progress").tqdm, None

    def show(
        self,
        count: jax.Array,
        figure: jax.Array,
        has_ended: jax.Array | None = None,
        is_last: Flag = False,
    ) -> None:
        count, figure = map(batch_max, jax.lax.stop_gradient((count, figure)))
        members = None
        if has_ended is not None:
            members = batch_sum(jnp.stack([has_ended, has_ended | True]).astype(jnp.int32), [])
        jax.debug.callback(self._draw, count, figure, members, is_last)

    def count(self, done: jax.Array, figure: jax.Array) -> None:
        """As `show`, for a bar that ends at its total."""
        self.show(done, figure, is_last=done == self.options["total"])

    def _draw(self, count: Array, figure: Array, members: Array | None, is_last: Array) -> None:
        bar: Any = self.tqdm(file=sys.stderr, **self.options) if self.shown is None else self.shown
        ended = "" if members is None or members[1] == 1 else "ended={}/{}, ".format(*members)
        bar.set_postfix_str(f"{ended}{self.figure}={float(figure):.2e}", refresh=False)
        bar.update(int(count) - bar.n)
        self.shown = None if is_last else bar  # a compiled program may run again
        if is_last:
            bar.close()
