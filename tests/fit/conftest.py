import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _infinities_pass_quietly():
    """As they do in `sample`: the stages mask them as XLA would."""
    with np.errstate(all="ignore"):
        yield
