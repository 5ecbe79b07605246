"""Steps along the neck of Neal's funnel, whose scales and masses are known."""

import types

import numpy as np
from problems import student
from scipy import stats

import raptor_jax as rj
from raptor_jax.fit.search.curvature import upright
from raptor_jax.fit.search.necks import neck_of
from raptor_jax.fit.search.peaks import Known, compared, is_lacking

DIMENSION = 10


def funnel(x):
    return stats.norm(0, 3).logpdf(x[0]) + stats.norm(0, np.exp(x[:1] / 2)).logpdf(x[1:]).sum(0)


def steps_from(mouth, top, logdensity=funnel):
    """A component at v = `mouth`, a little off centre, and a peak at v = `top`."""
    mean, peak = np.full(DIMENSION, 0.2 * np.exp(mouth / 2)), np.zeros((1, DIMENSION))
    variances, scales = np.full(DIMENSION, np.exp(mouth)), np.full_like(peak, np.exp(top / 2))
    mean[0], variances[0], peak[0, 0], scales[0, 0] = mouth, 1, top, 3
    known = Known(
        student(rj.Mixture(np.ones(1), mean[None], np.diag(variances)[None])), np.zeros(())
    )
    peak = upright(peak, funnel(peak.T), scales)
    peak = compared(peak._replace(log_masses=peak.log_masses + peak.values), known)
    problem = types.SimpleNamespace(
        xp=np, dimension=DIMENSION, dtype=float, periods=None, values=lambda x: (logdensity(x), 0)
    )
    return compared(neck_of(problem, *known, peak)[0], known)


def test_the_steps_have_the_necks_width_and_mass():
    steps = steps_from(2.0, -40.5)
    v = steps.points[:, 0]
    assert v.min() < -12
    np.testing.assert_allclose(steps.axes[:, 1, 1], np.exp(v / 2))
    # A step is one wide in v, and is 0.2 deviations off centre in nine coordinates.
    expected = stats.norm(0, 3).logpdf(v) + np.log(2 * np.pi) / 2 - 9 * 0.2**2 / 2
    np.testing.assert_allclose(steps.log_masses, expected, atol=1e-6)
    assert is_lacking(steps, np.zeros(()))[(v < -2) & (v > -9)].all()


def test_nothing_is_offered_across_a_valley():
    steps = steps_from(2.0, -40.5, lambda x: funnel(x) - 50)
    assert not is_lacking(steps, np.zeros(())).any()


def test_a_peak_that_holds_mass_has_no_neck():
    assert (steps_from(2.0, -3.0).log_masses == -np.inf).all()
