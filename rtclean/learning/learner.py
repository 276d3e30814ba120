"""Fit the last minutes of a stream, and say when that is better than the model at work."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple, replace

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.errors import RtcleanError
from rtclean.inference.signals import zero_phase
from rtclean.learning import typical
from rtclean.learning.contest import Filter, Outcome, Trial, filled
from rtclean.learning.lineage import Wishes
from rtclean.learning.refitting import SHORTEST, Candidate, Refitter, quietly
from rtclean.model import Model
from rtclean.model.matching import chain_for

HELD_SHARE, HELD = 0.3, (2.0, 15.0)  # of the data, and in s: the latest, on which a fit is tried
RUN_UP = 10.0  # s before that, for the filters to settle and the usual power to show
RECENT = 30.0  # s: a second fit takes only so much, in case the cap has moved
TO_UNSEAT = 15.0  # s: a fit to less, and so its trial, says too little against a settled model
FOR_THE_HEART = 15.0  # s that it takes to find one
FEWEST_EVENTS = 0.5  # in the trial: with no blink, it shows nothing
# Against a settled model, evidence adds up from trial to trial, as in Page's CUSUM test.
WORTH = 0.015  # of the artifact's power: a smaller gain is no evidence
DOUBT, SURE = 0.5, 1.5  # standard errors: taken off each trial's gain, and needed in all
PRECISION = 0.005  # no standard error is believed to be smaller
GIVEN = 10.0  # s of this stream that a model from elsewhere is worth
YOUNG = 65.0  # s after the start, or after a change, in which any gain from more data is taken
CHANGED = 45.0  # s: if a fit to no more than this wins, something has changed
RESCALE = 1.2  # the least change of size that is worth a new typical model
CREDIBLE = 20.0  # times a typical head's size: beyond that, the unit is wrong or the cap is off


class Learner:
    """It starts from `model`, or with None from a typical head. All its models have `wishes`."""

    def __init__(self, info: mne.Info, model: Model | None, wishes: Wishes) -> None:
        self._info, self._sfreq = info, info["sfreq"]
        self._refitter = Refitter(info, model, wishes.remove)
        start = model or typical.typical_model(self._refitter)
        self.model: Model = start.with_filters(*astuple(wishes.filters))
        self._typical = None if model else self.model
        self._n_fitted = GIVEN * self._sfreq if model else 0  # samples that the model has seen
        self._evidence = {"all": 0.0, "recent": 0.0}
        self._young_until = 0.0 if model else YOUNG * self._sfreq

    @property
    def is_learning(self) -> bool:
        """Whether the model is still a typical head's."""
        return self._typical is not None

    def review(self, data: Floats, n_seen: int, eager: bool = False) -> Model | None:
        """A model that is to take over, if there is one. If `eager`, any gain is enough.

        `data` end at the stream's sample `n_seen`, and have the rows of `info`.
        """
        held = round(np.clip(HELD_SHARE * data.shape[1] / self._sfreq, *HELD) * self._sfreq)
        is_young, best, most = n_seen < self._young_until, None, 0.0
        with quietly():
            for span, candidate in self._candidates(data[:, :-held], is_young):
                outcome = self._try(candidate.artifact, data, held)
                if outcome.n_events < FEWEST_EVENTS:
                    continue
                is_proven = self._is_proven(span, candidate, outcome, is_young)
                if (is_proven or eager) and outcome.gain > most:
                    best, most = candidate, outcome.gain
            if not best:
                return self._rescaled(data)
            self.model, self._typical = replace(best.complete(), filters=self.model.filters), None
        if not is_young and best.n_times <= CHANGED * self._sfreq:  # a longer fit is soon to come
            self._young_until = n_seen + YOUNG * self._sfreq
        self._n_fitted, self._evidence = best.n_times, dict.fromkeys(self._evidence, 0.0)
        return self.model

    def _candidates(self, data: Floats, is_young: bool) -> Iterator[tuple[str, Candidate]]:
        recent = round(RECENT * self._sfreq)
        shortest = SHORTEST if is_young or self.is_learning else TO_UNSEAT
        parts = [("all", data)] + [("recent", data[:, -recent:])] * (data.shape[1] > 1.3 * recent)
        for span, part in parts:
            if (seconds := part.shape[1] / self._sfreq) >= shortest:
                with suppress(RtcleanError, np.linalg.LinAlgError):  # nothing to learn from
                    if (found := self._refitter.fit(part, seconds >= FOR_THE_HEART)).knows_blinks:
                        yield span, found

    def _is_proven(self, span: str, candidate: Candidate, outcome: Outcome, is_young: bool) -> bool:
        """The more data a fit has seen beside the model's, the less proof it needs."""
        if self.is_learning or (is_young and candidate.n_times >= self._n_fitted):
            return True
        share = min(1.0, self._n_fitted / candidate.n_times)
        news = (outcome.gain - share * WORTH) / max(outcome.uncertainty, PRECISION) - share * DOUBT
        self._evidence[span] = max(0.0, self._evidence[span] + news)
        return self._evidence[span] > share * SURE

    def _try(self, artifact: ArtifactFilter, data: Floats, held: int) -> Outcome:
        names, kinds = self._info.ch_names, self._info.get_channel_types()
        rows, spread = artifact.sensors, artifact.spread[: len(artifact.sensors), None]

        def as_filter(model: Model) -> Filter:
            """Of eyes and heart alone."""
            bare = replace(model, artifact=replace(model.artifact, remove=()), cortex=None)

            def clean(sensors: Floats) -> Floats:
                whole = np.array(data[:, -sensors.shape[1] :], float, order="C")
                whole[rows] = sensors * spread
                chain = chain_for(
                    bare, names, None, True, bads=self._info["bads"], tell=lambda _: None
                )
                return chain.process(whole)[rows] / spread

            return clean

        rival = replace(self.model, ch_names=names, ch_types=kinds, artifact=artifact)
        n_cleaned, is_eeg = held + round(RUN_UP * self._sfreq), np.array(kinds)[rows] == "eeg"
        trial = Trial(data[rows] / spread, n_cleaned, held, is_eeg, self._sfreq)
        return trial.compare(as_filter(self.model), as_filter(rival), artifact.patterns / spread)

    def _rescaled(self, data: Floats) -> Model | None:
        """The typical head at this person's size, which needs no blink to be known."""
        if not self._typical:
            return None
        artifact = self._typical.artifact
        sensors = filled(data[artifact.sensors, -round(RUN_UP * self._sfreq) :])
        sizes = np.median(np.abs(zero_phase(sensors - sensors[:, :1], self._sfreq, 0.5, None)), 1)
        factor = float(np.median(1.48 * sizes / artifact.spread[: len(sizes)]))
        change = factor * artifact.spread[0] / self.model.artifact.spread[0]
        if 1 / RESCALE < change < RESCALE or not 1 / CREDIBLE < factor < CREDIBLE:
            return None
        self.model = typical.rescaled(self._typical, factor)
        return self.model
