"""A cleaner that needs no calibration."""

import os
from collections.abc import Iterator, Sequence

import mne
import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats
from rtclean.base.methods import disturbances
from rtclean.base.progress import Progress
from rtclean.cleaning.chain import Chain
from rtclean.cleaning.checking import Misfit
from rtclean.cleaning.cleaner import Cleaner
from rtclean.cleaning.filters import asked_for
from rtclean.cleaning.succession import Succession, gentle
from rtclean.errors import RtcleanError, warn
from rtclean.io.resolving import resolve
from rtclean.learning.history import History
from rtclean.learning.learner import Learner
from rtclean.learning.lineage import CURRENT_NAMES, UNPLACED, Wishes, of_typical
from rtclean.model import Model, load_model
from rtclean.model.cleaned_raw import Step
from rtclean.model.matching import chain_for, filtering_for, projection_of, unit_factors
from rtclean.screening.sensors import is_placed


class AutoCleaner(Cleaner):
    """A `Cleaner` that starts from a typical head, and learns this person from the chunks.

    A new fit takes over, with no step, only if it does better on recent data that it was not
    fitted to. The output does not depend on where the chunks are cut. So every 3 to 15 s of data,
    `process` takes the time of a fit: for a live stream, `rtclean.live.Engine` never waits.

    Parameters
    ----------
    info
        An `mne.Info` for the chunks' rows.
    model
        Or its file: the one to start from, such as yesterday's.
    remove
        As for `calibrate`. A model that is given has its own choice.
    highpass, lowpass, reference
        As for `calibrate`, in place of the model's.
    unit, samples_first
        As for `Model.cleaner`.
    """

    def __init__(
        self,
        info: mne.Info,
        model: Model | str | os.PathLike[str] | None = None,
        *,
        remove: str | Sequence[str] = (),
        highpass: float | None = None,
        lowpass: float | None = None,
        reference: str | Sequence[str] | None = None,
        unit: str | Sequence[str] = (),
        samples_first: bool = False,
    ) -> None:
        wishes = Wishes(disturbances(remove), asked_for(highpass, lowpass, reference))
        self._info, self._learner = _started(info, model, wishes)
        self._history, self._told = History(info["nchan"], info["sfreq"]), set[str]()
        self._currents: Floats = np.zeros((len(CURRENT_NAMES), 0))
        factors = unit_factors(info.ch_names, self._info.get_channel_types(), None, unit)
        super().__init__(self._fresh, factors, samples_first)

    def _fresh(self) -> Succession:
        return Succession(chain := self._chain(), CURRENT_NAMES, filtering_for(self.model, chain))

    def reset(self) -> None:
        """As for a `Cleaner`. What has been learnt is kept."""
        super().reset()
        self._history.cut()

    @property
    def model(self) -> Model:
        """The latest fit, which can be saved."""
        return self._learner.model

    @property
    def is_learning(self) -> bool:
        """Whether that is still a typical head's."""
        return self._learner.is_learning

    @property
    def current_names(self) -> list[str]:
        """The rows of `artifact_currents`. A heart's that has not been found is zero."""
        return list(CURRENT_NAMES)

    @property
    def artifact_currents(self) -> Floats:
        """Eye and heart currents (n_currents, n_times) of the latest chunk, in A·m."""
        return self._turned(self._currents)

    @property
    def misfit(self) -> Misfit | None:
        """As for a `Cleaner`. A typical head is not expected to fit, but for the unit."""
        found = super().misfit
        if found and self.is_learning:
            return Misfit("unit", of_typical(found.message)) if found.kind == "unit" else None
        return found

    def _clean(self, data: Floats) -> Floats:
        history, parts, currents = self._history, [data[:, :0]], [self._currents[:, :0]]
        while data.shape[1]:
            part, data = data[:, : history.due], data[:, history.due :]
            parts.append(self._succession.process(part))
            currents.append(self._succession.currents)
            history.add(part)
            if (misfit := self.misfit) and misfit.kind not in self._told:
                self._told.add(misfit.kind)
                warn(misfit.message)
            if not history.due and self._learner.review(history.for_review(), history.n_seen):
                handover = gentle(self.model.artifact, self.model.sfreq)
                self._succession.begin(self._chain(), handover)
        self._currents = np.hstack(currents)
        return np.hstack(parts)

    def _chain(self) -> Chain:
        info, projection = self._info, projection_of(self.model, self._info)
        fixed = self.model, info.ch_names, info["sfreq"], True
        return chain_for(*fixed, bads=info["bads"], projection=projection, tell=lambda _: None)


def learnt_steps(
    raw: mne.io.BaseRaw, model: Model | None, wishes: Wishes, progress: Progress
) -> Iterator[Step]:
    """The models that an `AutoCleaner` goes through on a recording."""
    info, learner = _started(raw.info, model, wishes)
    history, bads = History(info["nchan"], info["sfreq"]), info["bads"]
    yield Step(0, learner.model, bads, is_typical=learner.is_learning)
    while (stop := history.n_seen + history.due) < raw.n_times:
        progress("learning", stop / raw.n_times)
        history.add(raw.get_data(start=history.n_seen, stop=stop, verbose="warning"))
        if new := learner.review(history.for_review(), stop):
            handover = gentle(new.artifact, new.sfreq)
            yield Step(stop, new, bads, handover, is_typical=learner.is_learning)


def _started(
    info: mne.Info, model: Model | str | os.PathLike[str] | None, wishes: Wishes
) -> tuple[mne.Info, Learner]:
    if not isinstance(info, mne.Info):
        raise RtcleanError(
            f"Cannot tell channels from a {type(info).__name__}. Give an mne.Info, such as "
            "mne.create_info(ch_names, sfreq, 'eeg')."
        )
    limits.check_signal("The info", info["nchan"], info["sfreq"])
    if model:
        wishes.check_for_given_model()
    start = model if model is None or isinstance(model, Model) else load_model(model)
    resolve(info := info.copy())
    learner = Learner(info, start, wishes)
    if not (start or is_placed(info)):
        warn(UNPLACED)
    return info, learner
