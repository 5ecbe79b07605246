"""The posterior of sensors' places, given noisy distances (Ihler and others, 2005).

A pair at distance d is heard with probability exp(-d^2 / 0.18), and its reading is then N(d, 0.02).
Pairs that were not heard count too. The position is (x, y) of each unknown sensor in turn.
"""

import json
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.posteriors import data_path

NOISE = 0.02
REACH = 0.18
LOWER, UPPER = -0.5, 1.5


class Network(NamedTuple):
    """Who heard whom. The anchors, whose places are known, take the last indices."""

    num_unknown: int
    anchors: np.ndarray
    heard: list[tuple[int, int]]

    @property
    def unheard(self) -> list[tuple[int, int]]:
        size, heard = self.num_unknown + len(self.anchors), set(self.heard)
        pairs = ((i, j) for i in range(self.num_unknown) for j in range(i + 1, size))
        return [pair for pair in pairs if pair not in heard]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(2 * self.num_unknown, LOWER), np.full(2 * self.num_unknown, UPPER)

    def logdensity(self, position: jax.Array, readings: jax.Array) -> jax.Array:
        places = jnp.concatenate([position, self.anchors.ravel().astype(position.dtype)])
        x, y = places.reshape(-1, 2).T
        identity = np.eye(len(x), dtype=position.dtype)

        def squares(pairs: list[tuple[int, int]]) -> jax.Array:
            i, j = np.transpose(pairs)
            # Batched, a product with a matrix of signs is ten times as fast as indexing.
            dx, dy = (jnp.dot(identity[i] - identity[j], u, precision="highest") for u in (x, y))
            # The tiny term keeps the value and the gradient finite where two sensors meet.
            return dx**2 + dy**2 + 1e-12

        heard, unheard = squares(self.heard), squares(self.unheard)
        residuals = (jnp.sqrt(heard) - jnp.asarray(readings, position.dtype)) / NOISE
        constant = len(self.heard) * math.log(NOISE * math.sqrt(2 * math.pi))
        silence = jnp.sum(jnp.log(-jnp.expm1(-unheard / REACH)))
        return silence - jnp.sum(heard / REACH + residuals**2 / 2) - constant


def load(name: str) -> tuple[Network, np.ndarray]:
    """A network and its readings, from NAME.json: "unknown", "anchors" and "heard"."""
    data = json.loads(data_path(f"{name}.json").read_text())
    heard = [(min(i, j), max(i, j)) for i, j, _ in data["heard"]]
    readings = np.array([reading for *_, reading in data["heard"]])
    return Network(data["unknown"], np.array(data["anchors"]), heard), readings
