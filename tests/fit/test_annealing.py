import numpy as np
import pytest
from problems import KEY, RING_RADIUS, RING_WIDTH, shaped
from scipy import stats

from raptor_jax.fit import settings
from raptor_jax.fit.annealing import next_beta
from raptor_jax.fit.mixture.rounds import run_rounds
from raptor_jax.fit.mixture.seeding import first_fit
from raptor_jax.fit.search.starts import probe

NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.mark.parametrize("deviation", [10.0, 1e12])
def test_a_stage_keeps_its_share_of_the_effective_size(deviation):
    # Log weights that are normal with deviation s keep exp(-s^2) of the size.
    beta = next_beta(np.float64(0), 0 * NORMAL, deviation * NORMAL, np.int32(40))
    assert beta * deviation == pytest.approx(np.sqrt(-np.log(settings.KEPT_SIZE)), rel=0.1)


def test_beta_reaches_one_when_it_can_or_when_the_stages_run_out():
    assert next_beta(np.float64(0.2), 0 * NORMAL, 0.1 * NORMAL, np.int32(40)) == 1
    assert next_beta(np.float64(1e-9), 0 * NORMAL, 1e12 * NORMAL, np.int32(1)) == 1


def test_annealing_alone_covers_a_ring_and_weighs_it():
    problem = shaped("ring")
    fit, _ = run_rounds(problem, first_fit(problem, probe(problem, KEY)), KEY, True)
    x, y = fit.particles.positions.T
    assert fit.tempering.beta == 1
    assert np.median(abs(np.hypot(x, y) - RING_RADIUS)) < 2 * RING_WIDTH
    assert np.histogram(np.arctan2(y, x), 8, (-np.pi, np.pi))[0].min() > 0
    # At least a few hundred of a stage's 4,096 points are effective.
    assert fit.log_z == pytest.approx(
        np.log((2 * np.pi) ** 1.5 * RING_RADIUS * RING_WIDTH), abs=0.25
    )
