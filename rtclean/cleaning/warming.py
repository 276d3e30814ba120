"""Load the cleaner's compiled code, or compile it on two cores if this computer has none yet."""

import gc
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np

from rtclean.base.compiling import is_compiled
from rtclean.base.methods import takes_restless
from rtclean.cleaning.artifact import Choices, Layout
from rtclean.cleaning.baselines import Baselines
from rtclean.cleaning.freezing import filter_of
from rtclean.cleaning.learning import Learner, first_sums
from rtclean.cleaning.meter import Meter
from rtclean.cleaning.output import Output
from rtclean.cleaning.pulses import Pulses
from rtclean.cleaning.stimulation import NO_TRIGGER
from rtclean.estimator.beats import Heart
from rtclean.estimator.eyes import STRENGTHS, Eyes
from rtclean.estimator.features import Features
from rtclean.estimator.gains import network_step
from rtclean.estimator.mains import Mains
from rtclean.estimator.network import shipped
from rtclean.estimator.prior import blind_prior
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import Span
from rtclean.estimator.wiener import Wiener


def warm_up(remove: Sequence[str] = ()) -> None:
    """Load or compile the stages of a cleaner that is to `remove` these kinds.

    Another process compiles the stages from the last one back, and this one finds them kept.
    """
    with ExitStack() as stack:
        if not is_compiled():
            with suppress(OSError):
                quiet = subprocess.DEVNULL
                command = [sys.executable, "-m", __name__]
                helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
                stack.callback(helper.wait)
                stack.callback(helper.kill)
        if gc.isenabled():  # Numba makes millions of objects
            gc.disable()
            stack.callback(gc.enable)
        for make in _stages(remove):
            make()


def _stages(remove: Sequence[str] = ()) -> list[Callable[[], object]]:
    """Each makes one, for three sensors."""
    rows, null_space, sfreq = np.arange(3), np.zeros((3, 0)), 100.0
    prior, layout = blind_prior(rows * 1.0, null_space), Layout(np.ones(3), null_space, False, 0)
    learner = Learner(prior, first_sums(prior, layout), layout, sfreq)
    artifact = filter_of(learner, rows, rows[:0], layout.scale, Choices(remove))
    (_, background, tracking), span = learner.parameters, Span(3, 3, sfreq, 1)
    network = partial(network_step, shipped(), rows.astype(int), *np.zeros((2, 1, 1), np.float32))
    return [
        partial(Features, prior, tracking.eyes, span, 1),
        network,
        partial(Eyes, prior, tracking.eyes, shipped(), STRENGTHS[artifact.strength], span),
        lambda: Meter(prior, span).subspaces,
        *[partial(Wiener, prior, remove, span)] * takes_restless(remove),
        partial(Heart, tracking.heart, False, span),
        partial(Pulses, rows, layout.scale, 3, sfreq, NO_TRIGGER),
        partial(Sensors, layout.scale, sfreq, rows, span),
        partial(Output, artifact, learner.parameters, rows, span),
        partial(Mains, sfreq, 1, span),
        partial(Baselines, background, (), span),
    ]


if __name__ == "__main__":
    gc.disable()
    for stage in reversed(_stages()):
        stage()
