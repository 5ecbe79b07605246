"""Choosing a map's layers by how well they fit points that they were not fitted to."""

import numpy as np

from raptor_jax.approximation import warps
from raptor_jax.approximation.conditional import Conditional
from raptor_jax.approximation.maps import Maps
from raptor_jax.fit import settings
from raptor_jax.fit.maps.centring import rescaling_of
from raptor_jax.fit.maps.funnels import funnels
from raptor_jax.fit.maps.hessians import triangular
from raptor_jax.fit.maps.regressing import hubs_of, regression_of
from raptor_jax.fit.maps.shaping import burden, reshape, roughness
from raptor_jax.fit.maps.slicing import tables_of, with_warps
from raptor_jax.fit.maps.straightening import straightened
from raptor_jax.fit.maps.work import Sample, Work


def _limit(work: Work) -> float:
    return float(np.finfo(work.problem.chain_dtype).eps) ** -settings.STRETCH_POWER


def reshaped(work: Work, maps: Maps, sample: Sample, num_modes: int = 1) -> Maps:
    rank = settings.most_stretches(work.problem.dimension, num_modes)
    return reshape(maps, sample, rank, _limit(work))


def _split(sample: Sample) -> tuple[Sample, Sample]:
    """To fit to, and to judge by."""
    count = round(settings.HELD_OUT * len(sample.values))
    return sample.at(slice(count, None)), sample.at(slice(count))


def of_low_rank(work: Work, like: Maps, sample: Sample) -> Maps:
    """A fresh fit, within the shared layers of `like`."""
    inner = sample.points if like.conditional is None else like.conditional.pull(sample.points)
    maps = Maps.diagonal(inner.mean(1), inner.std(1))
    maps = maps._replace(conditional=like.conditional, window=like.window)
    for _ in range(settings.ALTERNATIONS):
        maps = reshaped(work, maps, sample)
    return maps


def _through_funnel(work: Work, sample: Sample) -> Maps | None:
    (fitted, held), choices = _split(sample), []
    for dense in funnels(work, fitted):
        both = reshaped(work, dense, fitted), of_low_rank(work, dense, fitted)
        choices.append(min(both, key=lambda choice: burden(choice, held)))
    return min(choices, key=lambda choice: roughness(choice, held), default=None)


def _through_rescaling(work: Work, maps: Maps, sample: Sample) -> Maps | None:
    """The funnel of the centred form of a non-centred model."""
    plain = of_low_rank(work, maps._replace(conditional=None), sample) if maps.conditional else maps
    if (rescaling := rescaling_of(work, sample, hubs_of(sample, plain))) is None:
        return None
    like = plain._replace(conditional=Conditional(rescaling=rescaling))
    centred = Work(straightened(work.problem, like))
    found = _through_funnel(centred, sample.within(rescaling))
    work.cost += centred.cost
    if found is None or found.conditional is None:
        return None
    return found._replace(conditional=found.conditional._replace(rescaling=rescaling))


def with_root(work: Work, maps: Maps, sample: Sample) -> Maps:
    """A triangular root, if a low rank has too little room."""
    fitted, held = _split(sample)
    if maps.conditional is not None or maps.stretches.size < settings.RANKS[2]:
        return maps
    choices = maps, reshaped(work, triangular(work, fitted), fitted)
    return min(choices, key=lambda choice: burden(choice, held))


def with_regression(work: Work, maps: Maps, sample: Sample) -> Maps:
    """In place of any before it, and within any funnel. A mixture, if it is cheap, does better."""
    fitted, held = _split(sample)
    if work.problem.affords_mixture or roughness(maps, held) < settings.SMOOTH:
        return maps
    layers = (maps.conditional or Conditional())._replace(regression=None)
    inner = fitted.within(layers)
    plain = maps._replace(conditional=None)
    if maps.conditional and maps.conditional.regression:
        plain = of_low_rank(work, plain, inner)
    if (regression := regression_of(inner, plain, _limit(work))) is None:
        return maps
    like = maps._replace(conditional=layers._replace(regression=regression))
    choices = [of_low_rank(work, like, fitted)]
    if maps.roots is not None:
        choices.append(reshaped(work, reshaped(work, like, fitted), fitted))
    best = min(choices, key=lambda choice: burden(choice, held))
    return (
        best if settings.REGRESSION_GAIN * roughness(best, held) < roughness(maps, held) else maps
    )


def with_structure(work: Work, maps: Maps, sample: Sample) -> Maps:
    """Conditional layers or a triangular root, tried in turn for as long as the map is rough.

    A funnel is taken at any price: without it, chains would miss the neck and not show it.
    """
    held, is_cheap = _split(sample)[1], work.problem.affords_mixture

    def misfit(choice: Maps) -> float:
        is_favoured = is_cheap or (choice.conditional and choice.conditional.funnel)
        return roughness(choice, held) * (1 if is_favoured else settings.PART_PRICE)

    def better(old: Maps, new: Maps | None) -> Maps:
        return old if new is None else min(old, with_regression(work, new, sample), key=misfit)

    best = better(maps, _through_funnel(work, sample))
    if best is maps or roughness(best, held) > settings.ROUGH:
        rooted = with_root(work, maps, sample)  # it has paid for itself, however little it gains
        best = better(rooted if best is maps else best, rooted)
    if roughness(best, held) > 2 * settings.ROUGH and not is_cheap and work.window is None:
        best = better(best, _through_rescaling(work, maps, sample))
    return best


def with_skew(work: Work, maps: Maps, sample: Sample) -> Maps:
    """Warps along the map's own axes; failing that the coordinates', or a triangular root's."""
    fitted, held = _split(sample)

    def warped(maps: Maps) -> Maps:
        choices = [maps := with_warps(work, maps, fitted), reshaped(work, maps, fitted)]
        return min(choices, key=lambda choice: burden(choice, held))

    if maps.conditional is not None or roughness(maps, held) < settings.SMOOTH:
        return _with_tails(maps, warped(maps), held)
    # Skew and heavy tails pass for stretches, which then turn the axes out of true.
    frames = [maps]
    if maps.roots is None and maps.stretches.size:
        upright = maps._replace(directions=maps.directions[:, :0], stretches=maps.stretches[:, :0])
        is_close = roughness(upright, held) < settings.PART_PRICE**2 * roughness(maps, held)
        frames = [upright, maps] if is_close else frames
    choices, is_correlated = (
        [maps],
        maps.roots is not None or maps.stretches.size > settings.RANKS[1],
    )
    for frame in [*frames, *[None] * is_correlated]:
        choices.append(warped(frame or triangular(work, fitted)))
        if roughness(choices[-1], held) < settings.SMOOTH:
            break
    return _with_tails(maps, min(choices[1:], key=lambda choice: burden(choice, held)), held)


def _with_tails(plain: Maps, warped: Maps, held: Sample) -> Maps:
    """A long tail is worth a warp at any price: few draws show it, but chains would stick there."""
    tables = tables_of(warped, settings.PIECES)[0]
    spans = (tables[:, [0, -1]] - tables[:, [tables.shape[1] // 2]]) / warps.REACH
    if abs(spans).max() > settings.LONG_TAIL and roughness(warped, held) < roughness(plain, held):
        return warped
    return min(plain, warped, key=lambda choice: burden(choice, held))
