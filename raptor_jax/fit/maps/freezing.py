"""Opening the jumps between modes, weighing the modes, and freezing the sampler."""

import math

import numpy as np

from raptor_jax.base import streams
from raptor_jax.base.backend import Array, normalize, resample, softmax
from raptor_jax.fit import settings
from raptor_jax.fit.labelling.modes import Partition, find_modes
from raptor_jax.fit.maps import tuning
from raptor_jax.fit.maps.burn_in import Mode
from raptor_jax.fit.maps.settling import settle
from raptor_jax.fit.maps.trials import JumpTrial, Starts, Trials
from raptor_jax.fit.maps.wells import shares_in
from raptor_jax.fit.maps.work import Work, draws_at
from raptor_jax.fit.outcome import Frozen, take_notes
from raptor_jax.fit.search.starts import Probe
from raptor_jax.fit.search.survey import Survey
from raptor_jax.fit.weighted import Weighted
from raptor_jax.moves.accept import INDEPENDENT, RIGID
from raptor_jax.samplers.frozen import Chunk
from raptor_jax.samplers.transported import Transport, transport_of


def freeze(
    work: Work, key: Array, modes: list[Mode], survey: Survey, probe: Probe, num_chains: int
) -> Frozen:
    """The cost is left for the caller to add."""
    problem, trials = work.problem, Trials(work, streams.fold(key, 0))
    size = problem.sizes.map_slots(len(modes))
    transport, local = settle(trials, modes[:size], size)
    flow_length = _flow_length(trials, transport, draws_at(local, np.s_[:, -1]))
    transport, chains = _with_jumps(trials, transport, local, flow_length)
    transport, stride, chunk = _with_stride(trials, transport, chains)
    evidence = _for_evidence(trials, transport, draws_at(chunk, np.s_[:, -1]), flow_length)
    if (wells := transport.maps.wells) is not None:
        wells = wells._replace(weights=shares_in(wells, np.concatenate(chunk.position).T))
        transport = transport._replace(maps=transport.maps._replace(wells=wells))

    lost = softmax(np.array([mode.log_mass for mode in modes]))[size:].sum()
    typical = local.position[:, -1].T, local.logdensity[:, -1]
    notes = work.paid(take_notes(problem, probe, survey, lost, *typical))
    index, (count, length) = np.arange(num_chains), chunk.label.shape
    rows = index * max(count, num_chains) // num_chains % count, -1 - index // count % length
    state = transport.state(streams.fold(key, 1), *draws_at(chunk, rows))
    sampler = state, np.int32(stride), _labelled(transport, local)
    chain_ratios = evidence.starts if flow_length else None
    return Frozen(*sampler, evidence.ends.ravel(), notes, np.zeros(()), chain_ratios)


def with_flows(work: Work, key: Array, frozen: Frozen) -> Frozen:
    """With the ratios for the evidence taken along flows, if those narrow them."""
    trials, transport = Trials(work, key), transport_of(frozen.state)
    assert transport is not None
    rows = np.linspace(0, len(frozen.state.logdensity) - 1, work.problem.population).astype(int)
    chains = frozen.state.position[rows], frozen.state.logdensity[rows]
    if not (flow_length := _flow_length(trials, transport, chains)):
        return frozen
    evidence = _for_evidence(trials, transport, chains, flow_length)
    return frozen._replace(proposal_ratios=evidence.ends.ravel(), chain_ratios=evidence.starts)


def _labelled(transport: Transport, local: Chunk) -> Partition:
    """From late draws of the settled chains. Wells are told apart by their own borders."""
    maps, size = transport.maps, len(transport.maps.weights)
    if size == 1 or maps.wells is not None:
        return Partition(np.arange(size), np.ones(size))
    late = np.s_[:, -max(local.label.shape[1] // size, 1) :]  # every map meets every draw
    (positions, values), labels = draws_at(local, late), local.label[late].ravel()
    weights = normalize(maps.weights[labels] / np.bincount(labels)[labels])
    return find_modes(maps, Weighted(np.concatenate(positions).T, values.ravel(), weights))[0]


def _flow_length(trials: Trials, transport: Transport, chains: Starts) -> int:
    """The steps of a flow that narrow the ratios enough. Their variance falls as one over those."""

    def divergence(flow_length: int) -> float:
        jumps = trials.jumps(transport, chains, INDEPENDENT, flow_length, settings.TRIAL_JUMPS)
        return jumps.divergence(transport.maps.weights)

    (least, most), before = settings.FLOW_STEPS, divergence(0)
    if not trials.work.problem.is_differentiable or before < settings.NEEDS_FLOWS:
        return 0
    # A flow must at least be as long as a trajectory.
    least, most = (max(x, x * int(transport.num_leapfrogs) // least) for x in (least, most))
    if not (after := divergence(least)) < settings.FLOW_GAIN * before:
        return 0
    return int(np.clip(least * after / settings.JUMP_VARIANCE, least, most))


def _with_jumps(
    trials: Trials, transport: Transport, local: Chunk, flow_length: int
) -> tuple[Transport, Starts]:
    """With the modes' weights and the moves' shares, and chains that are dealt out by weight."""
    maps, settled = transport.maps, draws_at(local, np.s_[:, -1])
    if is_multimodal := np.count_nonzero(maps.weights) > 1:
        jumps = trials.jumps(transport, settled, INDEPENDENT, flow_length, settings.WEIGHING_JUMPS)
        transport = transport._replace(maps=maps._replace(weights=jumps.weights(maps.weights)))
    chains = _dealt(local, transport.maps.weights, trials.work.problem.population)

    # Flows may be needed for the evidence alone, as they are when the modes have one shape.
    gains, choices = tuning.gains(transport, local), []
    for length in {0, flow_length if is_multimodal else 0}:
        jumps = trials.jumps(transport, chains, INDEPENDENT, length, settings.TRIAL_JUMPS)
        gains[INDEPENDENT] = jumps.escape_rate()
        if is_multimodal:
            jumps = trials.jumps(transport, chains, RIGID, length, settings.TRIAL_JUMPS)
            is_crossing = jumps.sources != jumps.targets
            gains[RIGID] = jumps.probabilities[is_crossing].sum() / max(is_crossing.sum(), 1)
        choice = tuning.share_moves(transport._replace(flow_length=np.int32(length)), gains)
        choices.append(((gains / tuning.costs(choice))[[INDEPENDENT, RIGID]].max(), length, choice))
    return max(choices)[2], chains


def _dealt(local: Chunk, weights: Array, count: int) -> Starts:
    """Late draws of the settled chains, with each mode getting its weight of them."""
    half = local.label.shape[1] // 2
    labels = local.label[:, half:].ravel()
    order = np.argsort(labels, stable=True)
    chosen = order[resample((weights[labels] / np.bincount(labels)[labels])[order], count)]
    chain, draw = np.unravel_index(chosen, local.label[:, half:].shape)
    return draws_at(local, (chain, half + draw))


def _with_stride(
    trials: Trials, transport: Transport, chains: Starts
) -> tuple[Transport, int, Chunk]:
    """The steps between draws, and the last trial.

    Draws are made nearly independent if that is cheap, and tolerably so at almost any price. Where
    one step is already more than is needed, the chains rest for some.
    """
    sizes, price = trials.work.problem.sizes, transport.shares @ tuning.costs(transport)
    most = settings.MOST_DRAW_WORK * sizes.effort / price
    steps = min(max(sizes.draw_work / price, settings.LEAST_BUSY), 1)

    def tried(count: int) -> tuple[Chunk, float]:
        """The last of so many chunks, and the rate per step at which the slowest figure forgets."""
        nonlocal chains
        series, stride = [], math.ceil(steps)
        for _ in range(count):
            chunk = trials.run(tuning.diluted(transport, steps / stride), chains, stride)
            chains = draws_at(chunk, np.s_[:, -1])
            series.append(np.dstack([chunk.position, chunk.logdensity]))
        return chunk, min(tuning.slowest_rate(np.hstack(series)) / steps, 2)

    for count in settings.TRIAL_CHUNKS:
        (chunk, rate), before = tried(count), steps
        ample = min(
            max(settings.AMPLE_GAIN * min(sizes.effort, 1) / rate, 1), sizes.draw_work / price
        )
        rested = min(settings.RESTED_GAIN / rate, 1 / price)
        steps = max(ample, rested, min(settings.SLOWEST_GAIN * sizes.effort**0.5 / rate, most))
        if rate * before > settings.RESTED_GAIN:  # a longer trial would show no more
            break
    return tuning.diluted(transport, steps / math.ceil(steps)), math.ceil(steps), chunk


def _for_evidence(
    trials: Trials, transport: Transport, chains: Starts, flow_length: int
) -> JumpTrial:
    sizes = trials.work.problem.sizes
    work = max(settings.EVIDENCE_WORK * sizes.thrift, settings.LEAST_EVIDENCE_WORK)
    share = min(work / (1 + 6 * flow_length), 1)
    count = max(math.ceil(sizes.evidence_draws * share / sizes.population), settings.WEIGHING_JUMPS)
    return trials.jumps(transport, chains, INDEPENDENT, flow_length, count)
