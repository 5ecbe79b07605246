"""One call of `rj.sample` on four separated modes, beside their exact weights.

    python examples/demo.py [--quick] [--plot FILE]

Only `--plot` needs an extra: matplotlib.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import raptor_jax as rj

WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
CENTRES = np.array([[-7.0, 4.0], [8.0, -4.0], [-6.0, -8.0], [8.0, 8.0]])
SCALES = np.array([[1.6, 0.5], [1.5, 0.6], [1.0, 1.0], [0.3, 0.3]])
BENDS, SLOPES = np.array([0.3, 0, 0, 0]), np.array([0, 1.0, 0, 0])


def logdensity_fn(x: jax.Array) -> jax.Array:
    """A curved mode, a tilted one, a round one and a narrow one. It integrates to one."""
    across, up = x[0] - CENTRES[:, 0], x[1] - CENTRES[:, 1]
    up -= SLOPES * across + BENDS * across**2
    terms = norm.logpdf(across, 0, SCALES[:, 0]) + norm.logpdf(up, 0, SCALES[:, 1])
    return jax.nn.logsumexp(terms + np.log(WEIGHTS))


def save_plot(result: rj.Result, path: str) -> None:
    from matplotlib import pyplot as plt

    figure, axes = plt.subplot_mosaic("AAB\nAAC", figsize=(9, 4.2), layout="constrained")
    rj.plot.scatter(result, ax=axes["A"]).set_title("Draws, under the learned mixture")
    rj.plot.mode_weights(result, exact=WEIGHTS, ax=axes["B"]).set_ylabel("weight")
    rj.plot.traces(result, chains=[0], ax=axes["C"]).set(xlim=(0, 150), xticks=[])
    axes["C"].set_xlabel("one chain's first 150 draws")
    figure.savefig(path, dpi=100)


def main(is_quick: bool = False) -> rj.Result:
    num_draws = 200 if is_quick else 1000
    result = rj.sample(jax.random.key(0), logdensity_fn, jnp.zeros(2), num_draws=num_draws)
    print(f"\n{result}\n\nmode  weight            exact")
    modes = result.modes()
    for mode, (weight, error, mean, _) in enumerate(zip(*modes, strict=True)):
        exact = WEIGHTS[np.linalg.norm(CENTRES - mean[None], axis=1).argmin()]
        print(f"{mode:<4}  {weight:.4f} ± {error:.4f}  {exact:.4f}")
    print("The exact log evidence is 0.")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Sample four separated modes.")
    parser.add_argument("--quick", action="store_true", help="keep fewer draws")
    parser.add_argument("--plot", metavar="FILE", help="save a picture of the result")
    options = parser.parse_args()
    result = main(options.quick)
    if options.plot:
        save_plot(result, options.plot)
