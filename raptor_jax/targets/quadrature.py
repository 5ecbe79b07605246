"""Gauss-Legendre rules for the targets' exact answers."""

import numpy as np
from scipy.special import roots_legendre


def gauss_legendre(edges: list[float], num_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the rule with `num_nodes` nodes between each two neighbouring edges."""
    nodes, weights = roots_legendre(num_nodes)
    half_widths = np.diff(edges)[:, None] / 2
    centres = np.array(edges[:-1])[:, None] + half_widths
    return (centres + half_widths * nodes).ravel(), (half_widths * weights).ravel()
