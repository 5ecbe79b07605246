"""What a model says of its result, beyond the draws."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable

import jax
import numpy as np

from raptor_jax.base.backend import Array, Tree, is_traced, without_derivatives
from raptor_jax.base.checks import fits_in_memory
from raptor_jax.result.pointwise import Observations, read_observations
from raptor_jax.target.tracing.capturing import Capture, capture, split_args
from raptor_jax.target.tracing.handles import Handle
from raptor_jax.target.tracing.template import Operands, Template


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["operands"],
    meta_fields=[
        "plates",
        "has_data",
        "is_traced",
        "template",
        "handle",
        "coords",
        "improper",
        "is_model",
        "constants",
        "stored",
        "place",
    ],
)
@dataclasses.dataclass(frozen=True)
class Description:
    """Its code and data go no further than the process that sampled it.

    Attributes:
        plates: for each site, the name of each axis or `None`.
        template: from one draw's variables to three dicts by observed site: the terms of the log
            likelihood, the data, and which terms count.
        operands: the data as it was when it was sampled.
        coords: the labels along any plates that have them.
        improper: the variables whose priors do not integrate to one.
        constants: named data that is not observed, without which PyMC predicts from the prior.
        stored: the data and the terms, in a result that was read from a file.
        place: from a batch of sampled positions to the user's, where those differ.
    """

    plates: tuple[tuple[str, tuple[str | None, ...]], ...] = ()
    has_data: bool = False
    is_traced: bool = False
    template: Template | None = None
    handle: Handle | None = None
    operands: Operands | None = None
    coords: tuple[tuple[str, tuple], ...] = ()
    improper: tuple[str, ...] = ()
    is_model: bool = False
    constants: dict[str, np.ndarray] | None = None
    stored: Observations | None = None
    place: Callable[[Tree], Tree] | None = None

    @classmethod
    def of(
        cls, observe: Callable, args: tuple, draws: dict[str, Array], plates: dict, coords: dict
    ) -> "Description":
        """`observe(draw, *args)` becomes the template, and may fill `plates` as it is traced.

        The data is copied, so that later edits cannot reach the log likelihood.
        """
        one = {name: jax.ShapeDtypeStruct(x.shape[2:], x.dtype) for name, x in draws.items()}
        template, operands, handle, _ = capture(observe, (one,), split_args(args))
        named = cls(tuple(plates.items()), coords=tuple(coords.items()))
        if not template.outputs[0]:
            return named
        operands = without_derivatives(operands)
        operands = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else np.array(x), operands)
        own = handle if handle.callbacks else None
        return cls(named.plates, True, is_traced(draws), template, own, operands, named.coords)

    def for_pytree(self) -> "Description":
        """Data is among a result's leaves only if it must be, so that any two can be stacked."""
        if self.is_traced:
            return dataclasses.replace(self, constants=None, place=None)
        return Description(
            self.plates,
            self.has_data,
            coords=self.coords,
            improper=self.improper,
            is_model=self.is_model,
        )

    def __reduce__(self) -> tuple:
        """Traced code cannot be pickled."""
        kept = self.coords, self.improper, self.is_model, self.constants, self.stored
        return Description, (self.plates, self.has_data, False, None, None, None, *kept)

    def __deepcopy__(self, memo: dict) -> "Description":
        return self

    def observations(self, draws: dict[str, Array], is_wanted: bool | None) -> Observations:
        """`is_wanted` is for the terms: by default they are given if they would fit in memory."""
        found = self.stored or Observations({}, {}, ())
        if self.template is not None and self.operands is not None:
            function = Capture(self.template, self.operands, self.handle or Handle([]))
            found = read_observations(function, draws)
        size = sum(math.prod(table.shape) * table.dtype.itemsize for table in found.terms.values())
        doubt = ""
        if not found.terms and (is_wanted or self.has_data):
            doubt = (
                "The log likelihood needs the very result that sample_model returned for a model "
                "with data, or a file that was saved with it: pickling and jax.tree.map drop the "
                "model. Call to_arviz or save first, and keep that."
            )
        elif is_wanted is None and not fits_in_memory(size):
            doubt = (
                f"The log likelihood is left out, since its terms would take {size / 1e9:,.1f} GB. "
                "Pass log_likelihood=True to to_arviz, and select some draws or observations "
                "before you read it."
            )
        if doubt and is_wanted:
            raise ValueError(doubt)
        if doubt and is_wanted is None:
            warnings.warn(doubt, stacklevel=4)
        return found._replace(terms={}) if doubt or is_wanted is False else found


def is_sampled_for(sampled: str, variable: str) -> bool:
    """Whether a leaf or coordinate is the variable's. PyMC adds the transform to its name."""
    suffixes = r"(_([a-z0-9-]+|log_exp_m1)__)?(\[.*)?"
    return bool(re.fullmatch(re.escape(variable) + suffixes, sampled))
