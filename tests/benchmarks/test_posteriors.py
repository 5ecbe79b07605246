"""The real posteriors of the benchmarks are the models that their references describe."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, special, stats

from benchmarks import posteriors


def test_missing_data_names_the_variable(monkeypatch):
    monkeypatch.delenv("RAPTOR_JAX_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match=r"RAPTOR_JAX_DATA.*unset"):
        posteriors.eight_schools()


@pytest.mark.parametrize("name", posteriors.POSTERIORS)
def test_importance_sampling_gives_the_reference_means(name):
    try:
        posterior = posteriors.POSTERIORS[name]()
    except FileNotFoundError as error:
        pytest.skip(str(error))
    start, unravel = ravel_pytree(posterior.position)
    lower, upper = (np.asarray(ravel_pytree(end)[0]) for end in posterior.bounds)
    evaluate = jax.jit(jax.vmap(lambda x: posterior.logdensity_fn(unravel(x))))
    rng = np.random.default_rng(0)

    # Anneal a Student-t proposal onto the posterior; a nudge picks one labelling of the mixture.
    mean, covariance = np.asarray(start) - np.arange(len(start)) % 2 * 0.5, np.eye(len(start))
    if posterior.mode_of is not None:
        mean[:2], covariance = (2.0, -2.0), covariance / 10
    for size in 25 * [1000] + [20_000]:
        proposal = stats.multivariate_t(mean, covariance, df=5)
        draws = proposal.rvs(size, random_state=rng)
        log_ratios = np.asarray(evaluate(draws)) - proposal.logpdf(draws)
        is_inside = np.all((lower < draws) & (draws < upper), axis=1)
        draws, log_ratios = draws[is_inside], log_ratios[is_inside]
        weights = tempered_weights(log_ratios, smallest_size=100)
        mean, covariance = weights @ draws, np.cov(draws.T, aweights=weights)

    weights = special.softmax(log_ratios)
    quantities = posterior.quantities(jax.jit(jax.vmap(unravel))(draws))
    assert quantities.keys() == posterior.means.keys()
    for quantity, values in quantities.items():
        deviation = posterior.deviations[quantity]
        # Our error, and that of the reference's 10,000 draws.
        error = np.sqrt(weights**2 @ (values - weights @ values) ** 2 + deviation**2 / 10_000)
        assert error < 0.1 * deviation
        assert abs(weights @ values - posterior.means[quantity]) < 4.5 * error


def tempered_weights(log_ratios, smallest_size):
    def surplus(power):
        return 1 / np.sum(special.softmax(power * log_ratios) ** 2) - smallest_size

    power = 1.0 if surplus(1.0) > 0 else optimize.brentq(surplus, 0, 1)
    return special.softmax(power * log_ratios)
