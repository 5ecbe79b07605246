"""How the symmetries of what is sampled look in the user's own variables, and in words."""

import math

import jax
import numpy as np
from jaxtyping import Float
from scipy import spatial

from raptor_jax.base.backend import Array, Tree
from raptor_jax.engine.job import Job
from raptor_jax.space.exchanges import Exchange, Swap, Symmetries
from raptor_jax.space.layout import Layout

_MISS = 2e-3  # of a quantity's spread; a deterministic may round much worse than a coordinate
_MOST_NAMES = 6


def as_rows(tree: Tree) -> Float[Array, "size n"]:
    """From leaves with two leading axes. Whole numbers stay exact."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    rows = [leaf.reshape(leaf.shape[0] * leaf.shape[1], -1).T.real for leaf in leaves]
    is_narrow = all(leaf.dtype == np.float32 for leaf in leaves)
    return np.concatenate(rows, dtype=np.float32 if is_narrow else float)


def describe(
    job: Job, exchanges: tuple[Exchange, ...], points: Array, rotations: tuple[Exchange, ...] = ()
) -> tuple[Symmetries, int]:
    """From points within the bounds. Also returns the calls made.

    None is kept if the user's own variables do not simply change places or signs.
    """
    layout, every, calls = job.domain.layout, (*exchanges, *rotations), 0
    own, shown, dropped = every, every[:0], np.zeros(0, int)
    if every and job.target.keeps_aux:
        copies = np.concatenate([points[None], *(x.images(points) for x in every)])
        copies = copies.transpose(0, 2, 1).astype(layout.dtype)
        draws, aux = job.target.presentation.split(job.aux(copies, 0 * copies[..., 0]))
        calls = copies[..., 0].size * job.target.has_aux
        shown, is_lost = _followed(draws, aux, every, bool(job.target.presentation.treatment.base))
        count = len(jax.tree.leaves(draws))
        if is_lost[:count].any():
            return Symmetries(), calls
        dropped = np.flatnonzero(is_lost[count:])
        layout, own = (layout, every) if draws is None else (Layout.of(draws, 2), shown)
    sentences = [_sentence(x, layout, index >= len(exchanges)) for index, x in enumerate(own)]
    return Symmetries(
        tuple(sentences), exchanges, shown[: len(exchanges)], tuple(dropped.tolist())
    ), calls


def _followed(
    draws: Tree, aux: Tree, exchanges: tuple[Exchange, ...], is_drawn: bool
) -> tuple[tuple[Exchange, ...], Array]:
    """From their values at some points and their images. Also says which leaves do not follow.

    If integers were summed out, then each point has its own draw of them. Such a leaf names the
    blocks, or else stays as it is, unless it may have an entry for each block.
    """
    leaves, count = jax.tree.leaves((draws, aux)), len(jax.tree.leaves(draws))
    if not leaves:
        return (), np.zeros(0, bool)
    owners = np.repeat(np.arange(len(leaves)), [math.prod(leaf.shape[2:]) for leaf in leaves])
    drawn = [i for i, x in enumerate(leaves) if is_drawn and x.dtype.kind in "biu" and x.size]
    rows = np.nan_to_num(as_rows(leaves).astype(float), posinf=0, neginf=0)
    before, *afters = rows.reshape(len(rows), len(leaves[0]), -1).swapaxes(0, 1)
    found, is_lost = [], np.array([leaf.dtype.kind == "c" for leaf in leaves])
    # One that never changed, such as a rare event's indicator, may yet depend on the copy.
    is_lost[count:] |= (np.bincount(owners, np.ptp(rows, 1), len(leaves)) == 0)[count:]
    for exchange in exchanges:
        own, afters = afters[: len(exchange.swaps)], afters[len(exchange.swaps) :]
        labels = {leaf: _labels(before, own, owners == leaf) for leaf in drawn}
        exempt = [
            i
            for i in drawn
            if labels[i] or (i < count and exchange.size not in leaves[i].shape[2:])
        ]
        pairs = (_matched(before, x, np.isin(owners, exempt), owners < count) for x in own)
        swaps, misses = zip(*pairs, strict=True)
        is_lost[owners[np.any(misses, 0)]] = True
        found.append(Exchange(swaps, labels=tuple(x for own in labels.values() for x in own)))
    return tuple(found), is_lost


def _matched(before: Array, after: Array, is_whole: Array, is_draw: Array) -> tuple[Swap, Array]:
    """Each row's source, sign and shift, and whether it has none. An aux may repeat a draw."""
    count, old, new = len(before), *(x - x.mean(1, keepdims=True) for x in (before, after))
    slack = _MISS * np.linalg.norm(new, axis=1) + _MISS**2 * np.linalg.norm(after, axis=1) * 10
    misses, sources = np.linalg.norm(new - old, axis=1), np.arange(count)
    is_fixed = np.linalg.norm(after - before, axis=1) <= slack
    is_mirrored = ~is_fixed & ~is_whole & (np.linalg.norm(new + old, axis=1) <= slack)
    misses[is_mirrored], sources[is_mirrored] = 0, sources[is_mirrored] + count
    is_moved = ~is_fixed & ~is_whole & ~is_mirrored
    for moved in filter(len, (np.flatnonzero(is_moved & x) for x in (is_draw, ~is_draw))):
        misses[moved], best = spatial.KDTree(np.vstack([old[moved], -old[moved]])).query(new[moved])
        sources[moved] = np.append(moved, moved + count)[best]
    signs, sources = np.where(sources < count, 1, -1), sources % count
    shifts = (after - signs[:, None] * before[sources]).mean(1)
    shifts = np.where(abs(shifts) > slack, shifts.round(5), 0)
    return Swap.of(sources, signs, shifts), (misses > slack) & ~is_whole


def _labels(before: Array, afters: list[Array], is_own: Array) -> list[tuple[int, int]]:
    """A leaf of whole numbers names the blocks if its values follow them more often than not."""
    old, every = before[is_own], np.stack([before, *afters])[:, is_own]
    if every.max() - (first := int(every.min())) != len(afters):
        return []
    votes = 0
    for number, new in enumerate((after[is_own] for after in afters), first):
        is_named = (old == number) | (old == number + 1)
        votes += ((new == 2 * number + 1 - old).astype(int) - (new == old))[is_named].sum()
    return [(row, first) for row in np.flatnonzero(is_own).tolist()] if votes > 0 else []


def _sentence(exchange: Exchange, layout: Layout, is_rotation: bool) -> str:
    rows, names = {*exchange.rows(layout.size), *(row for row, _ in exchange.labels)}, []
    leaves = jax.tree.leaves(layout.unflatten(np.arange(layout.size)))
    for name, leaf in zip(layout.leaf_names, leaves, strict=True):
        moved = sorted(rows.intersection(leaf.ravel().tolist()))
        names += [name] if len(moved) == leaf.size else [layout.names[row] for row in moved]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 1 :] = [f"{len(names) - _MOST_NAMES + 1} more"]
    listed = " and ".join([", ".join(names[:-1]), names[-1]] if names[1:] else names)
    if is_rotation:
        return f"{listed} can be rotated by any angle, so the means of these say nothing"
    if exchange.size == 2 and all(sign < 0 for sign in exchange.swaps[0].signs):
        is_plain = not any(exchange.swaps[0].shifts)
        verb = "change sign" if is_plain else "be mirrored"
        return f"{listed} can {verb}{' together' * (len(rows) > 1)}: 2 copies"
    copies = math.factorial(exchange.size)
    return f"the {exchange.size} components of {listed} can be exchanged: {copies:,} copies"
