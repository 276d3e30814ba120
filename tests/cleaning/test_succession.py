import numpy as np
import pytest

from rtclean.cleaning.succession import Handover, Succession, gentle
from rtclean.model.matching import chain_for


def handed_over(old, new, data, handover, size):
    succession = Succession(chain_for(old, None, None))
    parts = [succession.process(data[:, :1000])]
    succession.begin(chain_for(new, None, None), handover)
    parts += [succession.process(data[:, i : i + size]) for i in range(1000, data.shape[1], size)]
    return np.hstack(parts)


@pytest.mark.parametrize("size", [1, 37, 5000])
def test_the_output_moves_evenly_from_one_model_to_the_next(model, linear, later, size):
    data = later.raw.get_data(stop=1500)
    clean = handed_over(model, linear, data, Handover(100, 199), size)
    shares = np.interp(np.arange(1500), [1099, 1299], [0, 1])
    wanted = (1 - shares) * model.cleaner().process(data) + shares * (linear.matrix @ data)
    np.testing.assert_allclose(clean, wanted, atol=1e-15)
    np.testing.assert_array_equal(clean[19:], data[19:])


def test_a_chain_that_starts_in_a_blink_makes_no_step(model, later):
    start = round(250 * later.blinks[later.blinks > 5][0]) - 1000
    data = later.raw.get_data(start=start, stop=start + 2000)
    alone = model.cleaner().process(data)
    steps = [
        np.abs(np.diff(handed_over(model, model, data, handover, 10) - alone)).max()
        for handover in (gentle(model.artifact, 250), Handover(0, 0))
    ]
    assert steps[0] < 2e-6 < steps[1]


def test_a_noisy_channel_stays_bad_through_a_handover(model, later):
    data = later.raw.get_data(stop=2000)
    data[11] += np.random.default_rng(0).normal(0, 150e-6, 2000)
    succession = Succession(chain_for(model, None, None))
    succession.process(data[:, :1500])
    succession.begin(chain_for(model, None, None), Handover(10, 10))
    succession.process(data[:, 1500:1530])
    assert succession.heard.faulty_rows == [11]
