"""The evidence, from normal log ratios with log Z = 0, as their overlap goes from good to none."""

import numpy as np
import pytest

from raptor_jax.diagnostics.evidence import log_evidence


@pytest.mark.parametrize("deviation", [0.5, 3, 6, 10, 20, 30])
def test_two_errors_cover_the_truth_however_poor_the_overlap(deviation):
    rng, half = np.random.default_rng(0), deviation**2 / 2
    values, errors = np.transpose(
        [
            log_evidence(rng.normal(half, deviation, (32, 64)), rng.normal(-half, deviation, 2048))
            for _ in range(100)
        ]
    )
    # At a true rate of 95 in 100, fewer than 85 are covered once in 30,000 tries.
    assert (abs(values) < 2 * errors).sum() >= 85
    assert errors.max() < 0.2 if deviation <= 3 else np.median(errors) > 0.2
