"""A NumPyro mixture model, whose posterior has one mode for each order of the labels.

    python examples/label_switching.py [--quick]

With three clusters there are six modes, and by symmetry each weighs 1/6. A sampler that stays in
one of them misses five sixths of the evidence.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

import raptor_jax as rj
from raptor_jax.interop.numpyro import sample_model

CENTRES, SHARES = np.array([-4.0, 0.0, 5.0]), np.array([0.5, 0.3, 0.2])


def model(data: jax.Array) -> None:
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(3, 4.0)))
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.5))
    with numpyro.plate("clusters", 3):
        centres = numpyro.sample("centres", dist.Normal(0, 5))
    numpyro.deterministic("sorted_centres", jnp.sort(centres))
    with numpyro.plate("points", len(data)):
        clusters = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centres, scale))
        numpyro.sample("data", clusters, obs=data)


def main(is_quick: bool = False) -> rj.Result:
    generator, size = np.random.default_rng(0), 60 if is_quick else 300
    data = generator.normal(generator.choice(CENTRES, size, p=SHARES), 0.7)
    result = sample_model(jax.random.key(0), model, data, num_draws=100 if is_quick else 1000)
    print(f"\n{result}\n\nEach mode should weigh {1 / math.factorial(len(CENTRES)):.4f}.")
    print("Sorted centres:", result.aux["sorted_centres"].mean((0, 1)), "simulated:", CENTRES)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Sample a mixture model with label switching.")
    parser.add_argument("--quick", action="store_true", help="use fewer points and draws")
    main(parser.parse_args().quick)
