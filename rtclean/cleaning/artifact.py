"""What calibration hands to the cleaner: arrays in SI units.

*Sensors* are the EEG and MEG channels that get cleaned. *Leads* are the EOG channels and then the
ECG channel, if any; they inform the estimate and pass through. *Sources* are the eye components
and then the heart's; any further dipoles and components count among the heart's.
"""

from dataclasses import dataclass

from rtclean.base.arrays import Floats, Indices

NEVER = 1e12  # a limit that is not reached


@dataclass(frozen=True, eq=False)
class Tracking:
    """What the cleaner needs to let each source's variance vary in time."""

    has_offsets: bool  # whether the calibration had some; small ones do not show in one sample
    eog_predictor: Floats  # (n_eog, n_sensors): each lead as the sensors predict it
    ecg_response: Floats  # (n_heart, ECG_STAGES + 1): heart components from the ECG's recent past
    # Each pair holds the value with the leads on, and with them off.
    resting_power: Floats  # (n_sources, 2)
    resting_fast_power: Floats  # (n_sources, 2)
    thresholds: Floats  # (n_sources, 2): power, over the resting, that opens a source halfway
    holds: Floats  # (n_sources,) in s, for which each stays open after an event
    bandwidths: Floats  # (n_sources,) in Hz, between events
    ceilings: Floats  # (n_sources,): no eye or heart is this large; `NEVER` for a further source
    lead_limits: Floats  # (n_leads,): a lead further than this from its prediction is off
    jump_limits: Floats  # (n_sensors,): a sensor that moves further in one sample is off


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
