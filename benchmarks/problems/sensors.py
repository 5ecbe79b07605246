"""Sensor networks as cases: two with stored answers, and ten more in the pattern of the first."""

import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from benchmarks.case import Case
from benchmarks.problems import network as model
from benchmarks.problems import rings
from benchmarks.problems.network import NOISE, Network, load
from benchmarks.problems.references import Reference, referenced, stored
from benchmarks.workers import RESULTS

NUM_NETWORKS = 10


def published(name: str) -> Case:
    """`sensors_4` is the network of Tak, Meng and van Dyk (2018)."""
    network, readings = load(name)
    return referenced(
        lambda position: network.logdensity(position, readings), stored(name), bounds=network.bounds
    )


def other_network(seed: int) -> Case:
    """`sensors_4`'s anchors and heard pairs, with the sensors uniform on the unit square.

    There are ten, and `seed` picks one by its last digit. The readings are passed through `args`.
    """
    network, logdensity_fn = _pattern()
    rng = np.random.default_rng(seed % NUM_NETWORKS)
    places = np.vstack([rng.uniform(size=(network.num_unknown, 2)), network.anchors])
    i, j = np.transpose(network.heard)
    readings = rng.normal(np.linalg.norm(places[i] - places[j], axis=1), NOISE)
    reference = _solved(network, readings)
    return referenced(logdensity_fn, reference, bounds=network.bounds, args=(readings,))


@functools.cache
def _pattern() -> tuple[Network, Callable[..., jax.Array]]:
    """One function for all the networks, so that they share compiled programs."""
    network, _ = load("sensors_4")
    return network, lambda position, readings: network.logdensity(position, readings)


def _solved(network: Network, readings: np.ndarray) -> Reference:
    """The answers, kept in a file that is named after the data and the code that solved them."""
    digest = hashlib.sha256(repr((network, readings.tolist())).encode())
    for module in model, rings:
        digest.update(Path(module.__file__).read_bytes())
    path = RESULTS / "networks" / f"{digest.hexdigest()[:16]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(rings.solve(network, readings)))
        draft.replace(path)
    return json.loads(path.read_text())
