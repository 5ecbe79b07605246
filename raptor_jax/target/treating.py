"""The domain that is sampled once some integers are matched or summed."""

import dataclasses

import numpy as np
from scipy import special

from raptor_jax.space.bounds import Space
from raptor_jax.space.integers import Treatment
from raptor_jax.target.hints import Hints
from raptor_jax.target.inputs import Domain


def treated(domain: Domain, treatment: Treatment, is_weighed: bool) -> Domain:
    """From one in which all are spread."""
    assert domain.integers is not None
    integers = dataclasses.replace(domain.integers, treatment=treatment, is_weighed=is_weighed)
    (layout, kept), space, rows = integers.sampled, domain.space, list(treatment.rows)
    lower, upper, hints = np.array(space.lower), np.array(space.upper), domain.hints
    if treatment.shares:
        hints = Hints(*map(np.array, hints))
        values = (
            space.constrain(hints.starts)[0][rows].round() - np.array(treatment.lowest)[:, None]
        )
        middles = np.cumsum(treatment.shares, 1) - np.divide(treatment.shares, 2)
        hints.starts[rows] = special.ndtri(np.take_along_axis(middles, values.astype(int), 1))
        hints.starts[scores := [dependent.row for dependent in treatment.dependents]] = 0
        rows += scores
        hints.centre[rows], hints.spread[rows], hints.is_prior[rows] = 0, 1, True
        lower[rows], upper[rows] = hints.limits[0, rows], hints.limits[1, rows] = -np.inf, np.inf
    is_periodic = np.zeros(len(lower), bool) if space.periods is None else space.periods > 0
    return domain._replace(
        layout=layout,
        space=Space.of(lower[kept], upper[kept], is_periodic[kept]),
        hints=Hints._make([*(part[kept] for part in hints[:-1]), hints.limits[:, kept]]),
        integers=integers,
    )
