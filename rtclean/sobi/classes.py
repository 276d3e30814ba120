"""Say what a component is, and why."""

from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

from rtclean.base.arrays import Floats
from rtclean.forward import template
from rtclean.inference import beats, blinks
from rtclean.inference.events import families
from rtclean.inference.signals import zero_phase
from rtclean.sobi.dipoles import Dipole

ARTIFACTS = "ocular", "cardiac", "mains", "jump"
EYE_BAND = 1.2, 15.0  # Hz: where blinks and saccades stand out most
KINDS = *ARTIFACTS, "brain", "other"
MOST = 0.5  # of the power
LONE = 0.8  # of a pattern's power on one sensor
ABRUPT = 15.0  # a step, over the deviation of the ordinary steps
FOLLOWS = 0.5  # correlation with a lead
SLOW, FAST = 5.0, 30.0  # Hz, below which eyes have their power, and above which muscles have theirs
SPIKY = 2.0  # excess kurtosis
DIPOLAR = 0.8  # goodness of fit
ASTRAY = 0.02  # m from the cortex
EYE_LIKE = 0.6  # the same for the eyes, whose template is cruder


@dataclass(frozen=True, eq=False)
class Component:
    """What one row of `SOBI.unmixing_` stands for."""

    kind: str  # one of `KINDS`
    reason: str
    dipole: Dipole | None  # None with too few sensors, or none of known place


@dataclass(frozen=True, eq=False)
class Judge:
    """Holds what all the components are compared with."""

    sfreq: float
    names: list[str]  # of the sensors
    eog: Floats  # (n_leads, n_times)
    ecg: Floats

    def classify(
        self, course: Floats, pattern: Floats, dipole: Dipole | None, ocular: float
    ) -> Component:
        """`pattern` has each sensor type at one scale. `ocular` is the share that eyes explain."""
        frequencies, power = spectrum(course, self.sfreq)
        power = power / power.sum()
        fit, peak = dipole.goodness if dipole else 0.0, int(np.argmax(np.abs(pattern)))
        alone = pattern[peak] ** 2 / np.sum(pattern**2)
        on_one = f"{alone:.0%} of its pattern is on {self.names[peak]}"
        slow, fast = power[frequencies < SLOW].sum(), power[frequencies > FAST].sum()
        # On a few sensors, an eye or a patch of cortex can also show on just one.
        lone = alone > LONE and len(pattern) > 8

        if reason := _mains(frequencies, power):
            kind = "mains"
        elif lone and (step := _largest_step(course)) > ABRUPT:
            kind, reason = "jump", f"{on_one}, and it steps by {step:.0f} times the usual"
        elif reason := self._cardiac(course):
            kind = "cardiac"
        elif slow > MOST and (reason := self._ocular(course, ocular, fit)):
            kind, reason = "ocular", f"{reason}, and {slow:.0%} of its power is under {SLOW:g} Hz"
        elif lone:
            kind, reason = "other", on_one
        elif fast > MOST:
            kind, reason = "other", f"{fast:.0%} of its power is over {FAST:g} Hz: muscle or noise"
        elif dipole and (gap := _from_cortex(dipole)) > ASTRAY:
            kind = "other"
            reason = (
                f"its dipole is {1e3 * gap:.0f} mm off the cortex: a wide source, or the reference"
            )
        elif fit > DIPOLAR:
            kind, reason = "brain", f"one dipole in the brain explains {fit:.0%} of its pattern"
        elif dipole:
            kind, reason = "other", f"one dipole explains only {fit:.0%} of its pattern"
        else:
            kind, reason = "other", "it has no mark of an artifact, and no dipole can be fitted"
        return Component(kind, reason, dipole)

    def _cardiac(self, course: Floats) -> str:
        qrs = zero_phase(course, self.sfreq, *beats.QRS_BAND)
        if (likeness := _correlation(qrs, self.ecg)) > FOLLOWS:
            return f"it follows the ECG (r = {likeness:.2f})"
        if len(qrs) > beats.ENOUGH_BEATS * self.sfreq and stats.kurtosis(qrs) > SPIKY:
            found = beats.find_beats(qrs, self.sfreq)
            if beats.irregularity(found) < beats.IRREGULAR:
                rate = 60 * self.sfreq / np.median(np.diff(found))
                return f"it spikes regularly, {rate:.0f} times a minute"
        return ""

    def _ocular(self, course: Floats, ocular: float, fit: float) -> str:
        if ocular > max(EYE_LIKE, fit - 0.1):
            return f"the eyes explain {ocular:.0%} of its pattern"
        likeness = _correlation(zero_phase(course, self.sfreq, *EYE_BAND), self.eog)
        # An EOG lead also carries brain signal, whose pattern has nothing of the eyes'.
        if likeness > FOLLOWS and (ocular > EYE_LIKE / 2 or fit < DIPOLAR):
            return f"it follows the EOG (r = {likeness:.2f})"
        if not fit:  # no geometry to go by
            slow = zero_phase(course, self.sfreq, *blinks.BAND)
            count = max(map(len, families(slow, slow[None], self.sfreq)), default=0)
            if count >= blinks.FEWEST and stats.kurtosis(slow) > SPIKY:
                return f"it has {count} pulses like blinks"
        return ""


def spectrum(course: Floats, sfreq: float) -> tuple[Floats, Floats]:
    """Frequencies half a hertz apart, and the power density at each."""
    return signal.welch(course, sfreq, nperseg=min(len(course), round(2 * sfreq)), detrend=False)


def _mains(frequencies: Floats, power: Floats) -> str:
    for hum in (50, 60):
        offsets = np.abs(frequencies - hum * np.maximum(1, np.round(frequencies / hum)))
        if (share := power[offsets < 1.1].sum()) > MOST:
            return f"{share:.0%} of its power is at {hum} Hz and its multiples"
    return ""


def _from_cortex(dipole: Dipole) -> float:
    points = np.vstack([mesh.points for mesh in template.hemispheres(642)])
    return float(np.linalg.norm(points - template.from_mni(dipole.mni), axis=1).min())


def _largest_step(course: Floats) -> float:
    steps = np.abs(np.diff(course))
    return float(steps.max() / max(1.48 * np.median(steps), 1e-3 * steps.max()))


def _correlation(course: Floats, leads: Floats) -> float:
    sizes = np.linalg.norm(leads, axis=1) * np.linalg.norm(course)
    return float(np.max(np.abs(leads @ course) / sizes, initial=0))
