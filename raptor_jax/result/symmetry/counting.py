"""The table of all copies' modes, from the copies that the draws went to."""

import dataclasses

import numpy as np

from raptor_jax.base.backend import namespace, take
from raptor_jax.diagnostics import mixing
from raptor_jax.draw.records import Copies
from raptor_jax.result.result import Result
from raptor_jax.result.symmetry.folding import MOST_ROWS, Listing


def with_copies_counted(result: Result, copies: Copies, most_copies: int) -> Result:
    """Each row has its share of the draws, which is right even if the symmetry is not exact."""
    xp, details, kinds = namespace(result.mode, copies), result._details, result.mode
    size = min(len(details.mode_means) * most_copies, MOST_ROWS) + 1
    flat = result._shown.flatten(result._sampled).astype(result.logdensity.dtype)
    rows = xp.minimum(kinds * copies.count + copies.numbers, size - 1).astype(np.int32)
    found = mixing.label_mixing(rows, size, flat.dtype)
    # The pooled row goes last, but before the empty ones.
    order = xp.lexsort((-found.mean, xp.arange(size) == size - 1, found.mean == 0))
    rows, found = xp.argsort(order).astype(np.int16)[rows], take(found, order)
    means = mixing.label_means(flat, rows, mixing.first_draws(flat, rows, size), details.periods)
    crossings, parameters = mixing.count_crossings(rows, size), mixing.mixing(flat, details.periods)
    listing = Listing(kinds, found.mean, found.error, crossings, parameters)
    details = details._replace(listing=listing, mode_means=means)
    return dataclasses.replace(result, mode=rows, _details=details)
