"""What centred eight schools must give, by any way in. The answers come from quadrature in tau."""

import numpy as np
from monte_carlo import LIMIT, assert_mean


def assert_schools(result, tau):
    value, error = result.log_evidence()
    assert result.warnings == []
    assert abs(value + 31.3113) < LIMIT * error < 0.05
    assert_mean(np.asarray(tau)[..., None] < np.array([1, 0.3, 0.1]), [0.1999, 0.0609, 0.0203])
    assert_mean(tau, 3.598)
