"""A recording that is cleaned while it is written, in constant memory."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.base.progress import Progress, silent
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.succession import AT_ONCE, Handover, Succession
from rtclean.errors import warn
from rtclean.model.matching import chain_for, filtering_for, mark_filtered, projection_of
from rtclean.model.model import Model

BUFFER_TIME = 1.0  # s


@dataclass(frozen=True, eq=False)
class Step:
    """From this sample on, a model is at work."""

    sample: int
    model: Model
    bads: Sequence[str]
    handover: Handover | None = AT_ONCE  # None if the last step's chain goes on
    is_typical: bool = False  # a typical head's, and so not expected to fit
    bypass: bool = False


def only_step(model: Model, info: mne.Info) -> Step:
    """For a recording that has all of the model's channels."""
    chain_for(model, info.ch_names, info["sfreq"], bads=info["bads"])
    return Step(0, model, info["bads"])


#: Is shown each stretch once and in order: before cleaning, and what has just cleaned it.
Observer = Callable[[Floats, Succession, Step], None]


class CleanedRaw(mne.io.BaseRaw):  # type: ignore[misc]
    """A recording that is cleaned as it is read, from start to end."""

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        model: Model | Sequence[Step],
        progress: Progress = silent,
        observe: Observer | None = None,
    ) -> None:
        """With steps in place of one model, the first is at sample 0."""
        steps = [only_step(model, raw.info)] if isinstance(model, Model) else model
        info, triggers = raw.info.copy(), mne.pick_types(raw.info, stim=True, exclude=())
        for row in triggers:  # a code that is stored over a gain comes back a little short
            info["chs"][row].update(cal=1.0, range=1.0)
        mark_filtered(info, steps[0].model.filters)
        super().__init__(
            info,
            first_samps=[raw.first_samp],
            last_samps=[raw.last_samp],
            filenames=[None],
            raw_extras=[{"reader": _Reader(raw, steps, progress, observe), "triggers": triggers}],
            orig_format=raw.orig_format,
            buffer_size_sec=BUFFER_TIME,
            verbose="warning",
        )
        marks = raw.annotations.copy()
        if marks.orig_time is None:
            marks.onset -= raw.first_time
        self.set_annotations(marks, verbose="warning")

    def run_through(self) -> None:
        """Clean it all once, for the observer alone."""
        reader = self._raw_extras[0]["reader"]
        for first in range(0, self.n_times, size := max(1, round(BUFFER_TIME * reader.sfreq))):
            reader.read(first, min(first + size, self.n_times))

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """MNE's hook for readers of file formats."""
        reader, triggers = (self._raw_extras[fi][key] for key in ("reader", "triggers"))
        rows = np.arange(len(reader.raw.ch_names))[idx]
        start, stop = start - reader.raw.first_samp, stop - reader.raw.first_samp
        if np.isin(rows, triggers).all():
            data[:] = reader.raw.get_data(rows, start, stop, verbose="warning")
            return
        for first in range(start, stop, size := max(1, round(BUFFER_TIME * reader.sfreq))):
            last = min(first + size, stop)
            data[:, first - start : last - start] = reader.read(first, last)[rows]


class _Reader:
    def __init__(
        self,
        raw: mne.io.BaseRaw,
        steps: Sequence[Step],
        progress: Progress,
        observe: Observer | None,
    ) -> None:
        self.raw, self.sfreq = raw, raw.info["sfreq"]
        self._steps, self._progress, self._observe, self._shown = steps, progress, observe, 0
        self._restart()

    def _restart(self) -> None:
        self._step, self._coming = self._steps[0], deque(self._steps[1:])
        filtering = filtering_for(self._step.model, chain := self._chain())
        names, reports = current_names(self._steps), bool(self._observe)
        self._succession = Succession(chain, names, filtering, reports)

    def _chain(self) -> Chain:
        info, step, is_alone = self.raw.info, self._step, len(self._steps) == 1
        return chain_for(
            *(step.model, info.ch_names, self.sfreq, True),
            bads=step.bads,
            projection=projection_of(step.model, info),
            tell=warn if is_alone and not step.is_typical else lambda _: None,
        )

    def read(self, start: int, stop: int) -> Floats:
        if start < self._succession.n_samples:  # saving peeks at the first sample
            self._restart()
        succession, coming, parts = self._succession, self._coming, []
        while (first := succession.n_samples) < stop:  # with any part that was skipped
            while coming and coming[0].sample <= first:
                self._step = step = coming.popleft()
                succession.bypass = step.bypass
                if step.handover:
                    succession.begin(self._chain(), step.handover)
            last = min(stop, coming[0].sample) if coming else stop
            block = self.raw.get_data(start=first, stop=last, verbose="warning")
            parts.append(succession.process(block))
            if self._observe and first >= self._shown and (first or stop > 1):
                self._observe(block, succession, self._step)
                self._shown = last
        self._progress("cleaning", stop / self.raw.n_times)
        return np.hstack(parts)[:, start - stop :]


def current_names(steps: Sequence[Step]) -> list[str]:
    """All that their models have."""
    return list(dict.fromkeys(name for step in steps for name in step.model.current_names))
