"""The other process. It answers pickled calls from its parent, until that closes the pipe."""

import os
import pickle
import signal
import sys
from contextlib import suppress
from typing import BinaryIO

import mne

from rtclean.base import parallel
from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError
from rtclean.forward import template
from rtclean.io.resolving import resolve
from rtclean.io.samples import Stream
from rtclean.io.streamed import opened
from rtclean.learning.learner import Learner
from rtclean.learning.lineage import Wishes
from rtclean.learning.refitting import quietly
from rtclean.model import Model
from rtclean.screening.sensors import is_placed

NICENESS = 5  # it gives way to the stream, and still gets on where all cores are busy


class Worker:
    """Its methods are the calls."""

    def start(
        self, stream: Stream, bads: list[str], model: Model | None, wishes: Wishes
    ) -> tuple[Model | None, list[str], bool]:
        """With no model, a typical head's. Also what was assumed, and whether places are known."""
        with quietly():
            info: mne.Info = opened(stream).raw.info
            info["bads"], notes = bads, resolve(info)
        self._learner = Learner(info, model, wishes)
        return None if model else _hashed(self._learner.model), notes, is_placed(info)

    def review(self, data: Floats, n_seen: int, eager: bool) -> tuple[Model | None, bool]:
        """A model that is to take over, and whether it is still a typical head's."""
        with suppress(AttributeError, OSError):  # not on Windows; and only once someone is served
            os.nice(max(0, NICENESS - os.nice(0)))
        model = self._learner.review(data, n_seen, eager)
        return model and _hashed(model), self._learner.is_learning


def _hashed(model: Model) -> Model:
    """The hash is kept with it, which spares the parent that work."""
    _ = model.hash
    return model


def serve(calls: BinaryIO, answers: BinaryIO) -> None:
    """Each answer is a result and a fault, one of which is None."""
    worker, parallel.MOST_THREADS = Worker(), 1  # so that the stream finds a free core
    template.conductor()  # while the parent looks for the stream
    while True:
        name, arguments = pickle.load(calls)
        answer: tuple[object, RtcleanError | str | None]
        try:
            answer = getattr(worker, name)(*arguments), None
        except Exception as error:
            answer = None, error if type(error) is RtcleanError else repr(error)
        del arguments
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not get among the answers
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        serve(sys.stdin.buffer, pipe)
    os._exit(0)
