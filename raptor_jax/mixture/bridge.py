"""Bridge sampling between the target p and the mixture q (Meng and Wong, 1996).

Given n draws from p and N from q, call log(N Z / n) the level. The chance that a point came from p
is then sigmoid(log p - log q - level), and at the right level the two sets are mistaken for each
other equally often. That holds within any region, so regions are weighed even if no chain crosses.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from raptor_jax.base.backend import Array, count_labels, namespace, repeat

_ITERATIONS = 12
# The full step oscillates where the sets barely overlap. This one leaves a third of the error,
# whatever their overlap.
_DAMPING = 2 / 3


class Ratios(NamedTuple):
    """Values of log p - log q, and the region of each."""

    values: Float[Array, " n"]
    regions: Int[Array, " n"]


def chance_of_p(log_ratios: Array, level: Array) -> Array:
    return 0.5 + 0.5 * namespace(log_ratios).tanh((log_ratios - level) / 2)


def bridge(chains: Ratios, proposals: Ratios, guess: Float[Array, " region"]) -> Array:
    """Each region's level. Where the sets do not overlap at all, it stays at the guess."""
    xp, size = namespace(chains, proposals), len(guess)

    def iterate(_: Array, levels: Array) -> Array:
        on_p, on_q = (chance_of_p(values, levels[own]) for values, own in (chains, proposals))
        above = count_labels(proposals.regions, size, on_q)
        below = count_labels(chains.regions, size, 1 - on_p)
        return levels + _DAMPING * xp.log((above + 0.5) / (below + 0.5))

    return repeat(_ITERATIONS, iterate, guess)
