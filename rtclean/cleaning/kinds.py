"""The stage that names each disturbance, keeps it from the later stages, and measures it.

| Kind       | Is on        | Lies mostly in |
|------------|--------------|----------------|
| `mains`    | any sensors  | its lines      |
| `sensors`  | a few        | either band    |
| `muscle`   | many         | the fast band  |
| `movement` | many         | the slow band  |

One electrode over a tense muscle looks like a noisy one, so removing either kind removes it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.base.compiling import Bound, Records, compiled
from rtclean.base.methods import DISTURBANCES
from rtclean.cleaning import timing
from rtclean.cleaning.artifact import Background
from rtclean.cleaning.span import EXAMPLES, Span
from rtclean.cleaning.timing import pole

MEMORY = 0.25  # s over which the powers are taken
PATIENCE = 1.0  # s: a sensor that is mostly fault for about this long is flagged,
LOUD = 2.0  # that is, has this many times its ordinary power in fault,
FLAGGED, CLEARED = 0.5, 0.2  # from this share of the time, until it is down to that
LONE_HUM = 10.0  # times the mean of the others': hum on one electrode is that electrode's fault

SETTINGS = np.dtype(
    [(name, float) for name in ("period", "memory_step", "patience_step", *DISTURBANCES)]
)
#: The rows of `powers` (6, n_sensors), in single precision: the ordinary signal's, the hum's, and
#: that of the other disturbances in each band. Then the share of the time in fault, and the flag.
REST, HUM, SLOW, FAST, FAULT, FLAG = range(6)


class Kinds:
    """Fills the span's calm view, and what is to be removed."""

    def __init__(
        self, background: Background, remove: Sequence[str], sfreq: float, span: Span
    ) -> None:
        settings = np.zeros(1, SETTINGS)
        settings["period"], settings["memory_step"] = (
            timing.review_period(sfreq),
            pole(MEMORY, sfreq),
        )
        settings["patience_step"] = pole(PATIENCE, sfreq / timing.review_period(sfreq))
        for kind in remove:
            settings[kind] = 1
        self._powers = np.zeros((FLAG + 1, len(span.off)), np.float32)
        self._powers[REST] = background.power.sum(axis=0)
        self._breadth, self._n_flagged = np.zeros(1), np.zeros(1, np.int64)
        fixed = (
            *(
                settings,
                self._powers,
                np.zeros((2, len(span.off))),
                self._breadth,
                self._n_flagged,
                span.view,
                span.hum,
            ),
            *(*span.disturbances, *span.breadths, span.drifts, span.clock, span.calm, span.removed),
        )
        self.step: Callable[[Floats, int, int], None] = Bound(_step, fixed, EXAMPLES)

    @property
    def any_flagged(self) -> bool:
        return bool(self._n_flagged[0])

    @property
    def flagged(self) -> Mask:
        """The sensors that have had a fault of their own for a while."""
        return self._powers[FLAG] > 0

    @property
    def suspicion(self) -> Floats:
        """(2, n_sensors): the share of the recent time in fault, and the flag."""
        return self._powers[FAULT:]

    def suspect(self, suspicion: Floats) -> None:
        self._powers[FAULT:], self._n_flagged[0] = suspicion, suspicion[1].sum()

    def levels(self) -> Floats:
        """Recent power (4, n_sensors) over the ordinary signal's, for each of `DISTURBANCES`."""
        rest, hum, slow, fast = self._powers[:FAULT].astype(float)
        broad, own = self._breadth[0], slow + fast
        fastness = fast**2 / np.maximum(fast**2 + slow**2, 1e-30)
        return (hum, (1 - broad) * own, broad * fastness * own, broad * (1 - fastness) * own) / rest


@compiled
def _step(
    all_settings: Records,
    powers: Floats,
    levels: Floats,
    breadth: Floats,
    n_flagged: Records,
    view: Floats,
    hum: Floats,
    in_slow: Floats,
    in_fast: Floats,
    slow_breadths: Floats,
    fast_breadths: Floats,
    drifts: Floats,
    clocks: Records,
    calm: Floats,
    removed: Floats,
    data: Floats,
    start: int,
    count: int,
) -> None:
    settings = all_settings[0]
    for t in range(count):
        slow, fast = in_slow[t], in_fast[t]
        breadth[0] = broad = max(slow_breadths[t], fast_breadths[t])
        _follow(powers[HUM], hum[t], settings.memory_step)
        _follow(powers[SLOW], slow, settings.memory_step)
        _follow(powers[FAST], fast, settings.memory_step)
        for i in range(len(slow)):
            calm[t, i] = view[t, i] - drifts[t, i] - (hum[t, i] + slow[i] + fast[i])
        if settings.mains + settings.sensors + settings.muscle + settings.movement:
            _choose(settings, powers, broad, hum[t], slow, fast, removed[t])
            if clocks[0].has_offsets:
                share = broad * settings.movement + (1 - broad) * settings.sensors
                _hold_level(levels, share, drifts[t], removed[t])
        if (clocks[0].age + t) % int(settings.period) == 0:
            n_flagged[0] = _flag(powers, slow, fast, broad, settings.patience_step)


@compiled
def _choose(
    settings: Records,
    powers: Floats,
    breadth: float,
    hum: Floats,
    slow: Floats,
    fast: Floats,
    removed: Floats,
) -> None:
    """The bands overlap, so both parts of a sensor's disturbance go by the band that is louder."""
    if_slow = np.float32(breadth * settings.movement + (1 - breadth) * settings.sensors)
    if_fast = np.float32(max(settings.muscle, (1 - breadth) * settings.sensors))
    for i in range(len(slow)):
        ratio = powers[SLOW, i] / powers[FAST, i]
        share = if_slow + (if_fast - if_slow) / (np.float32(1) + ratio * ratio)
        removed[i] = np.float32(settings.mains) * hum[i] + share * (slow[i] + fast[i])


@compiled
def _hold_level(levels: Floats, share: float, drifts: Floats, removed: Floats) -> None:
    """Remove this share of what the drifts have just gained, for good. They keep the rest."""
    last, gone = levels[0], levels[1]
    for i in range(len(drifts)):
        gone[i] += share * (drifts[i] - last[i])
        last[i] = drifts[i]
        removed[i] += gone[i]
        drifts[i] -= gone[i]


@compiled
def _follow(power: Floats, values: Floats, step: float) -> None:
    for i in range(len(power)):  # the floor keeps it from sinking to slow, denormal numbers
        power[i] += np.float32(step) * (values[i] * values[i] + np.float32(1e-12) - power[i])


@compiled
def _flag(powers: Floats, slow: Floats, fast: Floats, breadth: float, step: float) -> int:
    """Returns how many sensors are flagged. Time in fault counts, so that one pop flags none."""
    n_sensors, all_hum, count = powers.shape[1], 0.0, 0
    for i in range(n_sensors):
        all_hum += powers[HUM, i]
    for i in range(n_sensors):
        lone_hum = powers[HUM, i] - LONE_HUM * (all_hum - powers[HUM, i]) / (n_sensors - 1)
        own = (1 - breadth) * (slow[i] + fast[i]) ** 2 + max(lone_hum, 0.0)
        powers[FAULT, i] += step * (own / (own + LOUD * powers[REST, i]) - powers[FAULT, i])
        powers[FLAG, i] = powers[FAULT, i] > (CLEARED if powers[FLAG, i] else FLAGGED)
        count += powers[FLAG, i] > 0
    return count
