"""Blinks, saccades and heartbeats in the currents, and whether the model still fits."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtclean.base.arrays import Floats
from rtclean.base.channels import locate
from rtclean.live.mailbox import Block, Event
from rtclean.model.contents import Contents

RATE = 125.0  # Hz, about: enough for all three
CONTEXT, LOOKAHEAD = 2.0, 0.35  # s of signal before and after an event that decide on it
RECENT = 8  # blinks
MISSED = 0.5  # share of a blink that stays


class Vitals:
    """Events come `LOOKAHEAD` late, with the time stamp at which they happened."""

    def __init__(
        self, ch_names: list[str], current_names: list[str], sfreq: float, is_whole: bool = False
    ) -> None:
        """The mean blink is of the latest model's last few; or if `is_whole`, of all."""
        self._ch_names, self._current_names, self._is_whole = ch_names, current_names, is_whole
        self._stride = max(1, int(sfreq / RATE))
        self._rate, self._phase = sfreq / self._stride, 0
        self._recent = np.zeros((4 + 2 * len(ch_names), 0))  # stamps, eyes, heart, raw, clean
        self._n_seen = self._n_decided = 0
        self._blinks: deque[int] = deque(maxlen=200)
        self._beats: deque[int] = deque(maxlen=9)
        self._mean_blink, self._n_measured = np.zeros((2, len(ch_names))), 0  # raw and clean

    def adopt(self, model: Contents, bads: Sequence[str] = (), is_new: bool = True) -> None:
        """The one that the next samples go through. Unless it `is_new`, it has been learning."""
        ch_names, current_names = self._ch_names, self._current_names
        artifact, unused = model.artifact, locate(bads, ch_names)
        self._n_measured *= self._is_whole or not is_new
        found = locate([model.ch_names[i] for i in artifact.sensors], ch_names)
        found = [None if row in unused else row for row in found]
        present = np.array([row is not None for row in found])
        self._rows = np.array([row for row in found if row is not None])
        self._spread = artifact.spread[: len(found), None][present]

        # Sideways and upward eye current, each in units of the ordinary signal on the sensors.
        fields = artifact.patterns[present] / self._spread @ np.linalg.pinv(artifact.readout)
        self._mixing = np.zeros((2, len(current_names)))
        for row, endings in enumerate((("_horizontal", "_x"), ("_vertical", "_z"))):
            names = [
                n for n in artifact.current_names if n.startswith("eye") and n.endswith(endings)
            ]
            field = fields[:, np.isin(artifact.current_names, names)].sum(axis=1)
            self._mixing[row, np.isin(current_names, names)] = np.sqrt(np.mean(field**2)) / len(
                names
            )
        self._heart = [i for i, name in enumerate(current_names) if name.startswith("heart")]
        ecg = [n for n, kind in zip(model.ch_names, model.ch_types, strict=True) if kind == "ecg"]
        self._ecg = locate(ecg[:1], ch_names)[0] if ecg else None

    def examine(self, block: Block, cleaning: bool = True) -> list[Event]:
        """The events that these samples settle. Blinks count against the model if `cleaning`."""
        taken = slice(self._phase, None, self._stride)
        self._phase = (self._phase - len(block)) % self._stride
        currents = block.currents[:, taken]
        if self._ecg is not None:
            heart = block.raw[self._ecg, taken]
        else:
            heart = currents[self._heart[:3]].sum(axis=0)
        clean = block.clean if block.unfiltered is None else block.unfiltered
        sensors = block.raw[:, taken], clean[:, taken]
        fresh = np.vstack([block.stamps[taken], self._mixing @ currents, heart, *sensors])
        kept = self._recent[:, -self._samples(CONTEXT + LOOKAHEAD) :]
        self._recent = np.hstack([kept, np.where(np.isfinite(fresh), fresh, 0)])
        self._n_seen += fresh.shape[1]
        if self._recent.shape[1] < self._samples(1 + LOOKAHEAD):
            return []

        events = self._detect(cleaning)
        self._n_decided = self._n_seen - self._samples(LOOKAHEAD)
        return sorted(events, key=lambda event: event.time)

    def _samples(self, seconds: float) -> int:
        return max(1, round(seconds * self._rate))

    def _detect(self, cleaning: bool) -> list[Event]:
        stamps, sideways, upward, heart = self._recent[:4]
        origin = self._n_seen - len(stamps)

        def shifted(values: Floats, seconds: float) -> Floats:
            steps = int(np.sign(seconds)) * self._samples(abs(seconds))
            return values[..., np.clip(np.arange(len(stamps)) + steps, 0, len(stamps) - 1)]

        def peaks(values: Floats, least: float, apart: float) -> list[int]:
            reach = self._samples(apart)
            highest = sliding_window_view(np.pad(values, reach), 2 * reach + 1).max(axis=1)
            found = np.flatnonzero((values == highest) & (values > least))
            fresh = (found + origin >= self._n_decided) & (
                found < len(values) - self._samples(LOOKAHEAD)
            )
            return found[fresh & (found + origin >= self._samples(0.25))].tolist()

        events = []
        before, after = upward - shifted(upward, -0.15), upward - shifted(upward, 0.25)
        for index in peaks(np.where(after > 0.6 * before, before, 0), 1.0, 0.3):
            self._blinks.append(origin + index)
            rise = self._recent[4:, index] - self._recent[4:, max(0, index - self._samples(0.15))]
            self._n_measured += cleaning
            if cleaning:
                weight = 1 / min(self._n_measured, np.inf if self._is_whole else RECENT)
                self._mean_blink += weight * (rise.reshape(2, -1) - self._mean_blink)
            details = {"size": round(float(before[index]), 2)}
            events.append(Event("blink", float(stamps[index]), "Blink.", "debug", details))
        step = shifted(sideways, 0.03) - shifted(sideways, -0.03)
        for index in peaks(np.abs(step) * (np.abs(step) > np.abs(before) / 3), 0.6, 0.15):
            side = "right" if step[index] > 0 else "left"
            events.append(
                Event("saccade", float(stamps[index]), "Saccade.", "debug", {"toward": side})
            )
        sharpness = np.abs(2 * heart - shifted(heart, -0.02) - shifted(heart, 0.02))
        for index in peaks(sharpness, max(0.5 * sharpness.max(), 5 * np.median(sharpness)), 0.3):
            self._beats.append(origin + index)
            events.append(Event("heartbeat", float(stamps[index]), "Heartbeat.", "debug"))
        return events

    @property
    def blink_rate(self) -> float | None:
        """Blinks a minute, over the last minute."""
        span = min(self._n_seen, self._samples(60))
        recent = sum(blink > self._n_seen - span for blink in self._blinks)
        return recent * 60 * self._rate / span if span >= self._samples(5) else None

    @property
    def heart_rate(self) -> float | None:
        """Beats a minute, over the last few, if they were regular."""
        if len(self._beats) < 4 or self._n_seen - self._beats[-1] > self._samples(4):
            return None
        intervals = np.diff(self._beats)
        usual = float(np.median(intervals))
        return (
            60 * self._rate / usual if np.median(np.abs(intervals - usual)) < 0.15 * usual else None
        )

    @property
    def blink_left(self) -> float | None:
        """The share of the recent mean blink that is still in the clean signal."""
        if self._n_measured < 5:
            return None
        raw, clean = np.linalg.norm(self._mean_blink[:, self._rows] / self._spread.T, axis=1)
        return float(clean / raw) if raw else None

    @property
    def misfit(self) -> str | None:
        """Why the model no longer fits, if it does not."""
        if (self.blink_left or 0) > MISSED:
            return "Over half of each blink stays. If cap or reference has moved, calibrate again."
        return None
