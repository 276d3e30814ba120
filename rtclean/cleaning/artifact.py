"""What calibration hands to the cleaner: arrays in SI units.

*Sensors* are the EEG and MEG channels that get cleaned. *Leads* are the EOG channels and then the
ECG channel, if any; they inform the estimate and pass through. *Sources* are the eye components
and then the heart's; any further dipoles and components count among the heart's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.cleaning.timing import Timing

NEVER = 1e12  # a limit that is not reached


@dataclass(frozen=True, eq=False)
class Tracking:
    """What the cleaner needs to let each source's variance vary in time."""

    has_offsets: bool  # whether the calibration had some; small ones do not show in one sample
    eog_predictor: Floats  # (n_eog, n_sensors): each lead as the sensors predict it
    ecg_response: Floats  # (n_heart, ECG_STAGES + 1): heart components from the ECG's recent past
    eye_timing: Timing
    # Each pair holds the value with the leads on, and with them off.
    resting_power: Floats  # (n_sources, 2)
    resting_fast_power: Floats  # (n_sources, 2)
    thresholds: Floats  # (n_sources, 2): power, over the resting, that opens a source halfway
    alarms: Floats  # (n_eye, 2): the same that shows the eyes to be in use; until then none opens
    alert_time: float  # s for which they are then taken to be
    holds: Floats  # (n_sources,) in s, for which each stays open after an event
    urgencies: Floats  # (n_sources,): fast power, over the resting, that doubles the bandwidth
    bandwidths: Floats  # (n_sources,) in Hz, between events
    ceilings: Floats  # (n_sources,): no eye or heart is this large; `NEVER` for a further source
    lead_limits: Floats  # (n_leads,): a lead further than this from its prediction is off
    jump_limits: Floats  # (n_sensors,): a sensor that moves further in one sample is off
    margin: float  # times the ordinary signal: no more than this may be added to a sensor's


@dataclass(frozen=True, eq=False)
class Background:
    """The undisturbed sensors, in units of their spread, in the slow band and in the fast.

    Their covariance in a band is `fields @ fields.T + diag(noise)`.
    """

    fields: Floats  # (2, n_sensors, n_fields) of cortex, eyes and heart, times their deviations
    noise: Floats  # (2, n_sensors)
    power: Floats  # (2, n_sensors) of each sensor, without eyes and heart
    residual_power: Floats  # (2, n_sensors) of what the other sensors do not predict of it
    null_space: Floats  # (n_sensors, n) orthonormal: what a reference or projectors have taken out


@dataclass(frozen=True, eq=False)
class ArtifactFilter:
    """The artifact is `patterns @ sources`.

    Without `tracking`, `sources = weights @ [sensors; leads] + offset`. With it, that estimate is
    scaled, sample by sample, by how active each source is.
    """

    sensors: Indices  # (n_sensors,) positions among the model's channels
    leads: Indices  # (n_leads,)
    patterns: Floats  # (n_sensors, n_sources): the lead field G of eyes and heart
    weights: Floats  # (n_sources, n_sensors + n_leads)
    offset: Floats  # (n_sources,)
    readout: Floats  # (n_currents, n_sources): the named currents, in A·m
    current_names: list[str]
    spread: Floats  # (n_sensors + n_leads,): the ordinary size of each one's signal
    precision: Floats  # (n_sensors, n_sensors): by which the others stand in for a faulty sensor
    tracking: Tracking | None
    background: Background
    remove: Sequence[str] = ()  # the disturbances that are subtracted too
    #: Channels that calibration could not use, and that become `interpolation @ clean sensors`.
    left_out: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    interpolation: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def is_component(self) -> Mask:
        """The sources that are SOBI's, and that a filter which varies in time takes out first."""
        if not self.tracking:
            return np.zeros(len(self.weights), bool)
        return (self.tracking.ceilings >= NEVER) & ~self.readout.any(axis=0)
