"""One band's posterior, against the dense formula."""

import numpy as np
import pytest
from scipy import signal

from rtclean.cleaning import timing
from rtclean.cleaning.artifact import Background
from rtclean.cleaning.bands import FAST, Band
from rtclean.cleaning.span import LONGEST, Span

SFREQ, COUNT = 100.0, 12


@pytest.mark.parametrize("off", [[], [3], [0, 5, 6]])
def test_sensors_that_are_off_get_their_conditional_mean(off):
    rng, span = np.random.default_rng(0), Span(COUNT, 0)
    fields, noise = rng.normal(size=(COUNT, 4)), rng.uniform(0.1, 0.5, COUNT)
    total = fields @ fields.T + np.diag(noise)
    parts = fields, noise, np.diag(total), 1 / np.diag(np.linalg.inv(total))
    background = Background(*(np.array([part, part]) for part in parts), np.zeros((COUNT, 0)))
    span.view[1:], span.off[off] = rng.multivariate_normal(np.zeros(COUNT), total, LONGEST - 1), 1
    Band(background, FAST, SFREQ, span).step(np.zeros((1, 1)), 0, LONGEST)

    step = timing.corner(timing.BAND_SPLIT, SFREQ)
    fast = span.view - signal.lfilter([step], [1, step - 1], span.view, axis=0)
    on, expected = span.off == 0, np.zeros_like(fast)
    expected[:, off] = fast[:, off] - fast[:, on] @ np.linalg.solve(
        total[on][:, on], total[on][:, off]
    )
    np.testing.assert_allclose(span.disturbances[FAST], expected, atol=1e-3)
