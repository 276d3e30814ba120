"""Load the cleaner's compiled code, or compile it on two cores if this computer has none yet."""

import gc
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np

from rtclean.base.compiling import is_compiled
from rtclean.cleaning.bands import Bands
from rtclean.cleaning.output import Output
from rtclean.cleaning.pulses import Pulses
from rtclean.cleaning.sources import Sources
from rtclean.cleaning.stimulation import NO_TRIGGER
from rtclean.estimator.mains import Mains
from rtclean.estimator.prior import blind_prior
from rtclean.estimator.sensors import Sensors
from rtclean.estimator.span import Span
from rtclean.inference.filters import filter_of
from rtclean.inference.learning import Learner, first_sums
from rtclean.inference.renewal import Layout


def warm_up() -> None:
    """Another process compiles the stages from the last one back, and this one finds them kept."""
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
        for make in _stages():
            make()


def _stages() -> list[Callable[[], object]]:
    """Each makes one, for three sensors."""
    rows, null_space, sfreq = np.arange(3), np.zeros((3, 0)), 100.0
    prior, layout = blind_prior(rows * 1.0, null_space), Layout(np.ones(3), null_space, False, 0)
    learner = Learner(prior, first_sums(prior, layout), layout, sfreq)
    artifact, span = filter_of(learner, rows, rows[:0], layout.scale), Span(3, 3, sfreq, 1)
    background, tracking = learner.parameters
    return [
        partial(Pulses, rows, layout.scale, 3, sfreq, NO_TRIGGER),
        partial(Sensors, layout.scale, sfreq, rows, span),
        partial(Output, artifact, tracking, rows, span),
        partial(Sources, background, tracking, False, sfreq, span),
        partial(Mains, sfreq, 1, span),
        partial(Bands, background, (), span),
    ]


if __name__ == "__main__":
    gc.disable()
    for stage in reversed(_stages()):
        stage()
