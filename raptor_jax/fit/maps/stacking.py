"""The maps of several modes as one `Maps`, in the few shapes that are worth compiling."""

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.base.backend import Array, join
from raptor_jax.fit import settings
from raptor_jax.fit.maps.slicing import tables_of


def stacked(maps: list[Maps], weights: Array, size: int) -> Maps:
    """In `size` slots. Empty slots copy the first, whose shared layers all must have."""
    most = max(one.stretches.size for one in maps)
    rank = min(min(rank for rank in settings.RANKS if rank >= most), maps[0].centres.size)
    knots = max(0 if one.quantiles is None else one.quantiles.shape[2] for one in maps)
    is_dense = any(one.roots is not None for one in maps)

    def padded(one: Maps) -> Maps:
        one = one.with_root(one.full_roots[0]) if is_dense and one.roots is None else one
        extra = (0, 0), (0, 0 if is_dense else rank - one.stretches.size)
        return one._replace(
            directions=np.pad(one.directions, [*extra, (0, 0)]),
            stretches=np.pad(one.stretches, extra, constant_values=1),
            quantiles=_with_knots(tables_of(one, knots - 1), knots) if knots else None,
            wells=None,
            conditional=None,
            window=None,
        )

    rows, first = join(*map(padded, maps + maps[:1] * (size - len(maps)))), maps[0]
    rows = rows._replace(wells=first.wells, conditional=first.conditional, window=first.window)
    return rows._replace(weights=np.pad(weights, (0, size - len(maps))))


def _with_knots(tables: Array, count: int) -> Array:
    """The same warps, in more pieces."""
    places = np.linspace(0, tables.shape[2] - 1, count)
    below = np.minimum(places.astype(int), tables.shape[2] - 2)
    return tables[..., below] + np.diff(tables)[..., below] * (places - below)
