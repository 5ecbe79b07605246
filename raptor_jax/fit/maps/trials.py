"""Short runs of the frozen sampler, and what their jumps say of the modes."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, count_labels, divide, join, softmax, take
from raptor_jax.fit import settings
from raptor_jax.fit.maps.work import Work, draws_at
from raptor_jax.mixture.bridge import Ratios, bridge
from raptor_jax.moves.accept import GRADIENT, NUM_MOVES
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.jumping import proposal_weights
from raptor_jax.samplers.transported import Transport

Starts = tuple[Float[Array, "chain d"], Float[Array, " chain"]]

_DIVERGED = float(np.finfo(np.float32).max)  # stands for the infinite ratio of a diverged flow


class JumpTrial(NamedTuple):
    """Proposals, with log p - log q at both ends, the flows' work included."""

    sources: Int[Array, "chain n"]
    targets: Int[Array, "chain n"]
    starts: Float[Array, "chain n"]
    ends: Float[Array, "chain n"]
    probabilities: Float[Array, "chain n"]

    def divergence(self, weights: Array) -> float:
        """The gap between the two kinds of ratio, in a typical mode. It is about their variance."""
        gaps = {
            index: np.median(self.starts[self.sources == index])
            - np.median(self.ends[self.targets == index])
            for index in np.intersect1d(self.sources, self.targets)
        }
        return float(np.average(list(gaps.values()), weights=weights[list(gaps)]))

    def escape_rate(self) -> float:
        """One over the mean wait for an independent jump, which is long wherever q is thin."""
        starts, ends = (np.ravel(x)[:: 1 + x.size // settings.ROUND_DRAWS] for x in self[2:4])
        chances = np.exp(np.minimum(ends[None] - starts[:, None], 0)).mean(1)
        return float(1 / (1 / (np.nan_to_num(chances) + settings.LEAST_GAIN)).mean())

    def weights(self, weights: Array) -> Float[Array, " K"]:
        """Of the modes, by bridge sampling within each region: no chain need have crossed."""
        (sources, targets, starts, ends, _), size = map(np.ravel, self), len(weights)
        seen, drawn = (count_labels(x, size, np.ones(len(x))) for x in (sources, targets))
        levels = bridge(Ratios(starts, sources), Ratios(ends, targets), size)
        log_masses = levels + np.log(proposal_weights(weights) * divide(seen, drawn))
        # Chains may all have left a light mode at once, and then only the draws from q tell of it.
        alone = [np.logaddexp.reduce(ends[targets == k], initial=-np.inf) for k in range(size)]
        log_masses = np.where(seen * drawn > 0, log_masses, alone - np.log(len(ends)))
        return np.where(weights > 0, np.maximum(softmax(log_masses), settings.LEAST_WEIGHT), 0)


class Trials:
    """Each run has a key of its own."""

    def __init__(self, work: Work, key: Array) -> None:
        self.work, self._keys = work, (streams.fold(key, n) for n in itertools.count())

    def run(self, transport: Transport, chains: Starts, stride: int = 1) -> Chunk:
        return self.work.advance(transport, next(self._keys), chains, stride)

    def jumps(
        self, transport: Transport, chains: Starts, move: int, flow_length: int, count: int
    ) -> JumpTrial:
        """About `count` from each chain, or a chunk of them if they need no flows.

        Each population runs alone, since those of one run make their moves out of step.
        """
        size = self.work.problem.population
        groups = (take(chains, slice(at, at + size)) for at in range(0, len(chains[1]), size))
        return join(*(self._jumps(transport, x, move, flow_length, count) for x in groups))

    def _jumps(
        self, transport: Transport, chains: Starts, move: int, flow_length: int, count: int
    ) -> JumpTrial:
        length, parts = self.work.problem.sizes.length, []
        num_chunks, shares = math.ceil(count / length), np.zeros(NUM_MOVES)
        shares[move] = count / (num_chunks * length) if flow_length else 1
        shares[GRADIENT] = min(1 - shares[move], shares[move])
        transport = transport._replace(shares=shares, flow_length=np.int32(flow_length))
        for _ in range(num_chunks):
            first, chunk = transport.maps.regions(chains[0].T), self.run(transport, chains)
            sources, attempts = np.column_stack([first, chunk.label[:, :-1]]), chunk.attempts
            starts, ends = np.moveaxis(chunk.ratios, 2, 0)
            starts = np.minimum(starts, _DIVERGED)
            ends = np.where(np.isfinite(ends), ends, -np.inf)
            columns = sources, attempts.component, starts, ends, attempts.probability
            parts.append([column[:, attempts.move[0] == move] for column in columns])
            chains = draws_at(chunk, np.s_[:, -1])
        return JumpTrial._make(map(np.hstack, zip(*parts, strict=True)))
