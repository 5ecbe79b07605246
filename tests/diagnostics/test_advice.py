import numpy as np
import pytest

from raptor_jax.diagnostics.advice import describe_search, is_rising, share_uncovered
from raptor_jax.fit.outcome import Notes


def described(num_climbs, num_dry, num_independent=0):
    notes = Notes(0.0, False, np.zeros(1, bool), False, num_climbs, num_dry, False)
    return " ".join(describe_search(notes._replace(num_independent=num_independent)))


def test_a_dry_search_bounds_the_basin_that_it_may_have_missed():
    text = described(1280, 768, 258)
    assert "1,280 climbs, and no new mode in the last 768" in text
    share = 1 / int(text.split("1 start in ")[1].split()[0])
    assert (1 - share) ** 258 == pytest.approx(0.05, abs=0.002)
    assert all(remedy in text for remedy in ("effort", "starts"))


def test_chosen_starts_bound_nothing():
    assert "1 start in" not in described(1280, 768)


def test_a_search_that_was_cut_short_bounds_nothing():
    assert "still found a new mode" in described(1280, 0)


def test_a_high_ratio_counts_only_if_many_chains_never_reach_it():
    log_ratios = np.zeros((10, 10))
    log_ratios[0] = 20
    assert share_uncovered(log_ratios) == pytest.approx(0.1)
    assert share_uncovered(log_ratios.T) == 0


def test_chains_that_still_climb_are_told_from_settled_ones():
    settled = np.random.default_rng(0).normal(size=(32, 200))
    assert not is_rising(settled)
    assert is_rising(settled + np.linspace(0, 2, 200))
