"""The maps behind symmetries, on any points."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from raptor_jax.space import simplices
from raptor_jax.space.fold import ZERO, Fold

POINTS = arrays(float, (4, 3), elements=st.floats(-5, 5))
FOLD = Fold(np.array([0, 3, 1]), np.array([2, 0, ZERO]), np.array([0.5, 0.5, 2.0]))


@given(POINTS)
def test_a_fold_orders_its_rows_and_gives_its_jacobian(free):
    points, log_jacobians = FOLD.apply(free)
    assert (
        (points[2] <= points[0]).all() and (points[0] <= points[3]).all() and (points[1] > 0).all()
    )
    np.testing.assert_allclose(FOLD.invert(points), free, atol=1e-4)
    with jax.enable_x64(True):
        slopes = jax.jacfwd(lambda x: FOLD.apply(x[:, None])[0][:, 0])(
            free[:, 0] + 1e-9 * np.arange(1, 5)
        )
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobians[0], atol=1e-4)


@given(POINTS, st.sampled_from(simplices.KINDS))
def test_a_simplexs_logs_give_back_its_free_numbers(free, kind):
    logs = simplices.to_logs(kind, free[None])
    np.testing.assert_allclose(simplices.from_logs(kind, logs + 3), free[None], atol=1e-8)
