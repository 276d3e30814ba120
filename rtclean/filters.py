"""What calibration hands to the cleaner: arrays in SI units.

*Sensors* are the EEG and MEG channels that get cleaned. *Leads* are the EOG channels and then the
ECG channel, if any; they inform the estimate and pass through. *Sources* are the eye components
and then the heart's; any further dipoles and components count among the heart's.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.errors import RtcleanError

Part = TypeVar("Part")


@dataclass(frozen=True)
class Timing:
    """How one kind of source is followed in time. A model's levels depend on these values."""

    split: float  # Hz, between the slow and the fast part
    top: float  # Hz, up to which the fast part counts as evidence of activity
    smoothing: float  # s, of the powers
    hold: float  # s, the longest that the source stays open after an event
    abruptness: float  # weight of the fast part's power in opening the source
    # The estimate follows the source within a bandwidth, which widens during an event.
    urgent: float  # power of the fast part, over its resting level, that doubles the bandwidth
    loudness: float  # weight of the whole power beside that
    urgent_hold: float  # s


#: A blink or saccade shows that the eyes are open and in use, so they stay open long.
EYE = Timing(4.0, 60.0, 0.016, 6.5, 0.25, 6.0, 0.45, 0.025)
HEART = Timing(20.0, 60.0, 0.003, 0.02, 0.0, 2.0, 0.0, 0.02)
BASELINE_TIME = 20.0  # s: slow enough to leave the shape of a blink as it is
NEVER = 1e12  # a limit that is not reached
ECG_STAGES = 4  # one-pole filters in series, whose outputs with the ECG span its recent past
ECG_STAGE_TIME = 0.003  # s


def pole(time: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this time constant."""
    return float(-np.expm1(-1 / (time * sfreq)))


def corner(frequency: float, sfreq: float) -> float:
    """The step size of a one-pole low-pass filter with this corner frequency."""
    return pole(1 / (2 * np.pi * frequency), sfreq)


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


@dataclass(frozen=True, eq=False)
class Sites:
    """Where the cortical dipoles are: source space after source space, in the head frame."""

    kind: str  # "surface", "volume", or "vector" with three dipoles a site
    subject: str
    vertices: Indices  # (n_sites,) vertex numbers
    sizes: Indices  # sites in each source space: left and right, for a surface
    points: Floats  # (n_sites, 3)
    normals: Floats  # (n_sites, 3)
    triangles: Indices  # (n_triangles, 3) positions among the sites; none in a volume
    parcels: Indices  # (n_sites,) positions in `parcel_names`
    parcel_names: list[str]

    @property
    def spaces(self) -> Indices:
        """Each site's source space."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def vertex_lists(self) -> list[Indices]:
        """The vertices as MNE's source estimates have them."""
        return np.split(self.vertices.copy(), np.cumsum(self.sizes)[:-1])

    @property
    def n_axes(self) -> int:
        """Dipoles at each site."""
        return {"surface": 1, "volume": 1, "vector": 3}[self.kind]


@dataclass(frozen=True, eq=False)
class CorticalFilter:
    """Cortical currents are `weights @ clean sensors`, in A·m. The rest serves to fit them anew."""

    weights: Floats  # (n_dipoles, n_sensors)
    lead_field: Floats  # (n_sensors, n_dipoles)
    sites: Sites
    whitener: Floats  # (rank, n_sensors)
    regularisation: float  # of the minimum norm that gave ν0
    prior_shape: Floats  # (n_dipoles,) prior variances over ν0; 0 for a source that is ruled out
    smoothing_places: Indices  # (2, n_entries) rows and columns of the sparse smoothing matrix
    smoothing_values: Floats  # (n_entries,)


def required(cortex: Part | None) -> Part:
    """For whatever needs a cortex."""
    if cortex is None:
        raise RtcleanError(
            "This model has no cortex, since its electrodes' places were unknown. Calibrate again "
            "with --channels or --positions."
        )
    return cortex


@dataclass(frozen=True, eq=False)
class Estimates:
    """What the variational Bayes fit found, and the hyper-parameters it was given."""

    resistance: Floats  # (n_eog, n_sources): F, in Ω/m
    bias: Floats  # (n_eog,): u, in V
    artifact_variance: Floats  # (n_sources,) in (A·m)²
    cortex_variance: Floats  # (n_dipoles,) in (A·m)², before smoothing
    sensor_noise: Floats  # (n_sensors,) variance 1 / β_B
    eog_noise: Floats  # (n_eog,) variance 1 / β_E
    free_energy: Floats  # (n_iterations + 1,) up to a constant
    converged: bool
    base_variance: float  # ν0, in (A·m)²
    m0: float
    gamma0: float
