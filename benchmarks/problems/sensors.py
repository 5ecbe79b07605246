"""Sensor networks as cases."""

from benchmarks.case import Case
from benchmarks.problems.network import load
from benchmarks.problems.references import referenced, stored


def published(name: str) -> Case:
    """`sensors_4` is the network of Tak, Meng and van Dyk (2018)."""
    network, readings = load(name)
    return referenced(
        lambda position: network.logdensity(position, readings), stored(name), bounds=network.bounds
    )
