"""The loop of the fit, and the peaks that seed it."""

import dataclasses

import numpy as np
import pytest
from problems import (
    KEY,
    RING_RADIUS,
    RING_WIDTH,
    draws_from,
    fit_of,
    gaussians,
    mixture_of,
    shaped,
    surveyed,
)

from raptor_jax.fit import settings
from raptor_jax.fit.mixture.rounds import run_rounds
from raptor_jax.fit.mixture.seeding import add_peaks
from raptor_jax.fit.search.peaks import Known


def test_one_component_grows_until_it_covers_a_ring():
    problem, first = shaped("ring"), mixture_of([1], [[RING_RADIUS, 0]], RING_WIDTH)
    fit, _ = run_rounds(problem, fit_of(problem, first, draws_from(first, 128)), KEY, False)
    angles = np.linspace(0, 2 * np.pi, 360)
    log_q = fit.student(problem).logdensity(
        RING_RADIUS * np.stack([np.cos(angles), np.sin(angles)])
    )
    log_p = -np.log((2 * np.pi) ** 1.5 * RING_RADIUS * RING_WIDTH)
    assert np.exp(log_p - log_q).max() < settings.DEEP


def test_spare_components_on_one_gaussian_are_pruned():
    truth = mixture_of([1], [[0, 0]])
    problem, crowd = gaussians(truth), mixture_of(np.full(8, 1 / 8), draws_from(truth, 8).T / 9)
    fit, _ = run_rounds(problem, fit_of(problem, crowd, draws_from(truth, 128)), KEY, False)
    assert len(fit.components.weights) < 8


@pytest.mark.parametrize("num_components", [None, 2])
def test_a_lacking_peak_gets_a_component_and_particles_even_if_no_slot_is_free(num_components):
    known = mixture_of([0.5, 0.5], [[-0.1, 0], [0.1, 0]])
    truth = mixture_of([1, 0.1], [[0, 0], [12, 0]], [1, 0.5])
    problem = dataclasses.replace(gaussians(truth), sizes=settings.Sizes.of(2, 1, num_components))
    fit = fit_of(problem, known, draws_from(known, 128))
    survey = surveyed(problem, Known(fit.student(problem), fit.log_z), truth.means.T)
    fit = add_peaks(problem, fit, survey.peaks)
    (new,) = np.flatnonzero(fit.components.means[:, 0] > 6)
    np.testing.assert_allclose(fit.components.covariances[new], truth.covariances[1], atol=0.01)
    assert 0.1 / 1.1 < np.mean(fit.particles.positions[:, 0] > 6) < 0.5
