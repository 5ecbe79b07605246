"""A gap in the support is a border, although a component's tail may reach across it."""

import numpy as np
from jaxtyping import Int
from scipy import sparse, spatial

from raptor_jax.base.backend import Array, divide
from raptor_jax.fit import settings
from raptor_jax.fit.weighted import Weighted
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.space.periodic import wrap


def by_island(q: StudentMixture, sample: Weighted, modes: Int[Array, " n"]) -> Int[Array, " n"]:
    """An island of draws that holds the bulk of just one mode is all that mode's.

    A heavy one that holds the bulk of none is a mode of its own, named by a component in it.
    """
    names, labels = np.unique(modes, return_inverse=True)
    if len(sample.points) > settings.ISLAND_AXES:
        return modes
    points = wrap(sample.points - sample.points[:, :1], q.periods)
    points = divide(points, points.std(1, keepdims=True)).T
    some = points[:: 1 + len(points) // settings.LABELLED_DRAWS]
    tree, count = spatial.KDTree(some), min(settings.ISLAND_NEIGHBOURS, len(some))
    nearest = np.reshape(tree.query(some, count)[1], -1)
    links = sparse.coo_array(
        (nearest >= 0, (np.arange(len(nearest)) // count, nearest)), (len(some),) * 2
    )
    size, islands = sparse.csgraph.connected_components(links, directed=False)
    islands = islands[tree.query(points)[1]]
    masses = np.zeros((size, len(names)))
    np.add.at(masses, (islands, labels), sample.weights)
    is_home = masses > masses.sum(0) / 2
    modes = np.where((is_home.sum(1) == 1)[islands], names[is_home.argmax(1)][islands], modes)
    for island in np.flatnonzero(~is_home.any(1) & (masses.sum(1) > settings.LEAST_ISLAND)):
        claims = q.responsibilities(sample.points[:, islands == island][:, : settings.ROUND_DRAWS])
        for name in [k for k in np.argsort(-claims.sum(1)) if k not in modes][:1]:
            modes[islands == island] = name
    return modes
