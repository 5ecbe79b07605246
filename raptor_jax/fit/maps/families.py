"""Choosing a map's layers by how well they fit points that they were not fitted to."""

import numpy as np

from raptor_jax.approximation.maps import Maps
from raptor_jax.fit import settings
from raptor_jax.fit.maps.hessians import triangular
from raptor_jax.fit.maps.hubs import funnels
from raptor_jax.fit.maps.shaping import burden, reshape, roughness
from raptor_jax.fit.maps.slicing import with_warps
from raptor_jax.fit.maps.work import Sample, Work


def reshaped(work: Work, maps: Maps, sample: Sample, num_modes: int = 1) -> Maps:
    problem = work.problem
    limit = float(np.finfo(problem.chain_dtype).eps) ** -settings.STRETCH_POWER
    return reshape(maps, sample, settings.most_stretches(problem.dimension, num_modes), limit)


def _split(sample: Sample) -> tuple[Sample, Sample]:
    """To fit to, and to judge by."""
    count = round(settings.HELD_OUT * len(sample.values))
    return sample.at(slice(count, None)), sample.at(slice(count))


def of_low_rank(work: Work, like: Maps, sample: Sample) -> Maps:
    """A fresh fit, within the shared layers of `like`."""
    inner = sample.points if like.funnel is None else like.funnel.pull(sample.points)
    maps = Maps.diagonal(inner.mean(1), inner.std(1))
    maps = maps._replace(funnel=like.funnel, window=like.window)
    for _ in range(settings.ALTERNATIONS):
        maps = reshaped(work, maps, sample)
    return maps


def with_funnel(work: Work, maps: Maps, sample: Sample) -> Maps:
    """A funnel is taken at any price: without it, chains would miss the neck and not show it."""
    (fitted, held), choices = _split(sample), [maps]
    for dense in funnels(work, fitted):
        both = reshaped(work, dense, fitted), of_low_rank(work, dense, fitted)
        choices.append(min(both, key=lambda choice: burden(choice, held)))
    return min(choices, key=lambda choice: roughness(choice, held))


def with_root(work: Work, maps: Maps, sample: Sample) -> Maps:
    """A triangular root, if a low rank has too little room."""
    fitted, held = _split(sample)
    if maps.funnel is not None or maps.stretches.size < settings.RANKS[2]:
        return maps
    choices = maps, reshaped(work, triangular(work, fitted), fitted)
    return min(choices, key=lambda choice: burden(choice, held))


def with_structure(work: Work, maps: Maps, sample: Sample) -> Maps:
    return with_root(work, with_funnel(work, maps, sample), sample)


def with_skew(work: Work, maps: Maps, sample: Sample) -> Maps:
    """Warps along the map's own axes, or along those of a triangular root."""
    fitted, held = _split(sample)
    choices = [maps, with_warps(work, maps, fitted)]
    is_correlated = maps.stretches.size > settings.RANKS[1] or maps.roots is not None
    if is_correlated and maps.funnel is None and roughness(choices[1], held) > settings.SMOOTH:
        choices.append(with_warps(work, triangular(work, fitted), fitted))
    return min(choices, key=lambda choice: burden(choice, held))
