"""The parts of a run with a budget, each against a closed form."""

import numpy as np
import pytest
from monte_carlo import LIMIT
from scipy import optimize, stats

from raptor_jax.base import streams
from raptor_jax.fit.budget import plan
from raptor_jax.fit.budget.answer import weigh_all
from raptor_jax.fit.budget.basins import Basins, strangeness
from raptor_jax.fit.budget.drawing import draw
from raptor_jax.fit.budget.meter import Density, Meter
from raptor_jax.fit.budget.searching import search_round
from raptor_jax.fit.mixture.refit import regress
from raptor_jax.fit.settings import Budget
from raptor_jax.fit.weighted import normalized
from raptor_jax.mixture.gaussian import Mixture
from raptor_jax.mixture.student import StudentMixture
from raptor_jax.target.inputs import read_domain


def metered(function, dimension, limit=np.inf):
    domain = read_domain(np.zeros(dimension), None, None, None)
    density = Density(lambda x: [np.ones(x.shape[1], bool), function(x)], None)
    meter = Meter(density, domain.space, 0, limit)
    return meter, meter.problem(domain.hints, Budget(1000, dimension, 1).sizes(None))


def single(mean, variances):
    return Mixture(np.ones(1), np.array([mean], float), np.diag(variances)[None].astype(float))


def test_climbs_follow_a_curved_valley_and_stop_at_the_limit():
    starts = np.random.default_rng(0).uniform(0, 2, (3, 8))
    meter, problem = metered(lambda x: -optimize.rosen(x), 3)
    ends, _ = problem.climbs(starts, np.ones_like(starts))
    assert ends.is_converged.all() and ends.values.min() > -1 and meter.spent < 8 * 100
    meter, problem = metered(lambda x: -optimize.rosen(x), 3, limit=50)
    problem.climbs(starts, np.ones_like(starts))
    assert 50 - 3 < meter.spent <= 50


def test_a_round_of_climbs_that_is_cut_off_adds_no_dry_ones_and_loses_none():
    meter, problem = metered(lambda x: -(x**2).sum(0) / 2, 2)
    budget, key = Budget(4000, 2, 1), streams.key_words(0)
    ledger = plan.begin(problem, budget, 0)
    while not ledger.search.num_dry:
        ledger = plan.step(
            problem, meter, budget, ledger, key, plan.next_stage(problem, budget, ledger)
        )
    meter.limit = meter.spent + 10
    assert search_round(problem, meter, ledger, key).search.num_dry == ledger.search.num_dry


def test_regression_recovers_a_target_of_its_own_family_from_few_points():
    """Plain EM would be off by about 1 / sqrt(200) in each number."""
    points, freedom = 2 * np.random.default_rng(0).normal(size=(2, 200)), np.float64(6)
    log_totals = np.log(200) + stats.norm.logpdf(points, 0, 2).sum(0)
    values = StudentMixture.of(exact := single([0.5, -1], [0.5, 2]), freedom, None).logdensity(
        points
    )
    sample, _ = normalized(points, values, values - log_totals)
    q = StudentMixture.of(single([0, 0], [1, 1]), freedom, None)
    q, _ = regress(q, q.assign(points), sample, log_totals, np.dtype(float), 40)
    for found, wanted in zip(q.mixture, exact, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("offset", [0.5, 3])
def test_an_early_proposal_with_a_hole_biases_nothing(offset):
    meter, problem = metered(lambda x: stats.norm.logpdf(x[0]), 1)
    estimates = []
    for seed in range(100):
        ledger = plan.begin(problem, Budget(1000, 1, 1), 0)
        ledger = ledger._replace(tempering=ledger.tempering._replace(beta=np.float64(1)))
        for mixture, count in (single([offset], [0.1]), 2000), (single([0], [1]), 100):
            key = streams.key_words(seed + count)
            ledger = draw(problem, meter, ledger._replace(mixture=mixture), key, np.ones(1), count)
        weights, log_z, _ = weigh_all(problem, ledger)
        estimates.append(np.exp(log_z) * np.array([1, weights @ ledger.draws.points[:, 0]]))
    assert np.all(abs(np.mean(estimates, 0) - [1, 0]) < LIMIT * stats.sem(estimates))


def test_the_strangest_starts_lie_in_an_unknown_basin():
    def terms(x):
        known = -(abs(x * np.exp(0.3 * np.sign(x))) ** 1.5).sum(0)
        return np.stack([known, -((x - 8) ** 2).sum(0) / 4])

    _, problem = metered(lambda x: np.logaddexp(*terms(x)), 6)
    q = StudentMixture.of(single(np.zeros(6), np.ones(6)), np.float64(10), None)
    starts = 7 * np.random.default_rng(0).normal(size=(6, 600))
    is_other = terms(starts).argmax(0) == 1
    order = np.argsort(-strangeness(problem, Basins.of(problem, q, 0.0), starts))
    assert is_other.mean() < 1 / 3 and is_other[order[:8]].all()
