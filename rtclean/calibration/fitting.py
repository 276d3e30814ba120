"""The ways to get from signals and geometry to an artifact filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from rtclean.base.arrays import Floats
from rtclean.base.parallel import together
from rtclean.calibration.bayes import Solution, solve
from rtclean.calibration.geometry import Geometry
from rtclean.calibration.preparing import Prepared
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cortex.inverse import CorticalFilter
from rtclean.errors import RtcleanError, warn
from rtclean.inference import estimators
from rtclean.inference.background import assumed_background, fit_background
from rtclean.inference.estimates import Estimates
from rtclean.inference.estimators import Estimator
from rtclean.inference.evidence import EyePhysics
from rtclean.inference.eyes import DIRECTIONS, Eyes, fit_eyes
from rtclean.inference.gates import VISIBLE_BEAT
from rtclean.inference.heart import Heart, fit_heart, no_heart
from rtclean.inference.signals import Signals, covariance
from rtclean.screening.continuous import SHORTEST

EYE_NAMES = [f"eye_{side}_{axis}" for side in ("left", "right") for axis in "xyz"]
HEART_NAMES = [f"heart_{axis}" for axis in "xyz"]
LOUD = 8.0  # prominence from which a heartbeat in EEG is removed unasked with no ECG lead
BIPOLAR_AXES = [0, 2, 3, 5]  # left horizontal, left vertical, right horizontal, right vertical
UNLEARNT = (
    "The calibration shows few or no eye movements, so the template's eyes stand in; they leave "
    "over half of a blink. Calibrate again with blinks and glances to each side."
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """What every method ends with."""

    prepared: Prepared
    variant: str
    artifact: ArtifactFilter
    cortex: CorticalFilter | None
    estimates: Estimates | None
    notes: list[str]


def fit(geometry: Geometry) -> Fitted:
    """The stage that fits the artifacts and the cortex, by the method that was asked for."""
    return complete(learn(geometry)) if geometry.prepared.request.learns else _rigid(geometry)


def _fitted(
    prepared: Prepared,
    artifact: ArtifactFilter,
    solution: Solution,
    has_heart: bool,
    notes: list[str],
) -> Fitted:
    if prepared.screened.signals.n_eog:
        variant = "hyVBED + extra-dipole" if has_heart else "hyVBED"
    else:
        variant = "extra-dipole" if has_heart else "VBED"
    return Fitted(
        prepared, variant, artifact, solution.cortex, solution.estimates, notes + solution.notes
    )


@dataclass(frozen=True, eq=False)
class Learnt:
    """Eyes and heart as the data show them. The cortex is yet to be fitted."""

    geometry: Geometry
    eyes: Eyes
    estimator: Estimator  # in SI units
    fields: Floats  # (n_sensors, n_sources) of one A·m, in the units of the signals
    as_gaze: Floats  # (2, n_eye): from the eye sources to the named currents
    cortex: Floats  # the sensors' covariance under a uniform one
    notes: list[str]

    @cached_property
    def artifact(self) -> ArtifactFilter:
        """Without any further dipoles."""
        return _artifact(self, self.estimator, [])


def learn(geometry: Geometry) -> Learnt:
    """Learn the lead fields of eyes and heart from the data, with the physics as their prior."""
    organs, scaled, request = geometry.organs, geometry.scaled, geometry.prepared.request
    signals = geometry.prepared.screened.signals
    if not request.is_continuous and signals.data.shape[1] < SHORTEST * signals.sfreq:
        raise RtcleanError(
            f"The method {request.method!r} learns from {SHORTEST:g} s or more. Give more epochs, "
            "or use the method 'rigid'."
        )
    ocular = organs.eye_physics
    physics = EyePhysics(
        rigid=(scaled(ocular.rigid[0]), scaled(ocular.rigid[1])),
        scattered=(scaled(ocular.scattered[0]), scaled(ocular.scattered[1])),
    )
    cortex = geometry.cortical_covariance()
    request.progress("eyes", 0)
    eyes = fit_eyes(signals, physics, cortex)
    request.progress("heart", 0)
    notes: list[str] = []
    heart = no_heart(signals)
    if request.remove_heart is not False:
        heart = fit_heart(signals, scaled(organs.chest()), cortex, eyes)
        heart = chosen_heart(heart, signals, request.tracks, request.remove_heart, notes)
    chosen = (
        estimators.tracked(signals, eyes, heart, cortex)
        if request.tracks
        else estimators.linear(signals, eyes, heart)
    )

    # Count each source in A·m of the template dipole whose field is as strong.
    n_eye, n_heart = eyes.patterns.shape[1], heart.patterns.shape[1]
    gaze = signals.against_average(physics.conjugate[:, [0, 2]])
    chest = signals.against_average(scaled(organs.rigid_heart()))
    strengths = [np.linalg.norm(field, axis=0).mean() for field in (gaze, chest)]
    visible = signals.against_average(chosen.patterns)
    per_source = np.repeat(strengths, [n_eye, n_heart]) / np.linalg.norm(visible, axis=0)
    as_gaze = np.linalg.lstsq(gaze, (visible * per_source)[:, :n_eye])[0]
    notes.append(_directions_note(eyes, request.tracks) if eyes.learnt else UNLEARNT)
    final = estimators.in_si_units(chosen, signals.scale, per_source)
    return Learnt(geometry, eyes, final, chosen.patterns * per_source, as_gaze, cortex, notes)


def complete(learnt: Learnt) -> Fitted:
    """Fit the cortex, and any further dipoles, beside what has been learnt."""
    geometry, n_eye = learnt.geometry, learnt.as_gaze.shape[1]
    prepared, screened = geometry.prepared, geometry.prepared.screened
    signals, fields = screened.signals, np.hstack([learnt.fields, geometry.scaled(geometry.extras)])
    wiring = np.tile(np.arange(fields.shape[1]) < n_eye, (signals.n_eog, 1))
    problem = screened, learnt.eyes.trust, geometry.cortex, geometry.prior, fields, wiring
    solution, artifact = together(
        lambda: solve(*problem, prepared.request.progress), lambda: learnt.artifact
    )
    if n_extra := len(geometry.extra_names):
        weights = solution.weights[-n_extra:]
        data = signals.broadband[: weights.shape[1]]
        rest = data[: signals.n_sensors] - fields[:, :-n_extra] @ solution.weights[:-n_extra] @ data
        patterns = _with_reference(fields[:, -n_extra:], weights @ data, rest, signals)
        weights = np.pad(weights, [(0, 0), (0, signals.has_ecg)]) / signals.scale
        final = estimators.with_steady(
            learnt.estimator, patterns * signals.scale[: len(patterns), None], weights
        )
        artifact = _artifact(learnt, final, geometry.extra_names)
    if not learnt.eyes.learnt:
        warn(UNLEARNT)
    return _fitted(prepared, artifact, solution, learnt.fields.shape[1] > n_eye, learnt.notes)


def _artifact(learnt: Learnt, final: Estimator, extra_names: list[str]) -> ArtifactFilter:
    prepared, n_eye = learnt.geometry.prepared, learnt.as_gaze.shape[1]
    screened, signals = prepared.screened, prepared.screened.signals
    n_heart, scale = learnt.fields.shape[1] - n_eye, signals.scale[: signals.n_sensors, None]
    return ArtifactFilter(
        sensors=screened.sensors,
        leads=screened.leads,
        patterns=final.patterns,
        weights=final.weights,
        offset=np.zeros(len(final.weights)),
        readout=linalg.block_diag(learnt.as_gaze, np.eye(n_heart + len(extra_names))),
        current_names=[
            *("eye_horizontal", "eye_vertical"),
            *(f"heart_{k + 1}" for k in range(n_heart)),
            *extra_names,
        ],
        spread=signals.scale,
        precision=stand_in_precision(signals, learnt.eyes.background, learnt.fields),
        tracking=final.tracking,
        background=fit_background(signals, final.patterns / scale, n_eye, learnt.cortex),
        remove=prepared.request.remove,
    )


def _directions_note(eyes: Eyes, tracked: bool) -> str:
    fitted, beyond = DIRECTIONS[: len(eyes.contrast)], DIRECTIONS[len(eyes.contrast) :]
    note = f"The calibration shows {', '.join(eyes.seen)}."
    if faint := [name for name in fitted if name not in eyes.seen]:
        outcome = "removed with the template's help" if tracked else "left in"
        note += f" Faint or absent, and {outcome}: {', '.join(faint)}."
    if beyond:
        note += f" Left in, as so few sensors cannot tell it from the brain: {', '.join(beyond)}."
    return note


def chosen_heart(
    heart: Heart, signals: Signals, tracked: bool, remove_heart: bool | None, notes: list[str]
) -> Heart:
    """The heart if it is to be removed; else none, and a note on why."""
    if remove_heart is False:
        heart = heart.dropped()
    elif not len(heart.prominence):
        notes.append("No heartbeat stands out of the sensors, so none is removed.")
    elif tracked and not signals.has_ecg and heart.prominence[0] <= VISIBLE_BEAT:
        notes.append("A heartbeat shows, but is too faint to remove without an ECG lead.")
        heart = heart.dropped()
    elif signals.is_eeg.all() and not (
        signals.has_ecg or remove_heart or heart.prominence[0] > LOUD
    ):
        notes.append(
            f"A heartbeat shows at {heart.prominence[0]:.1f} times the background, and is left in: "
            "with no ECG lead, removing it costs brain signal. Pass `remove_heart` to remove it."
        )
        heart = heart.dropped()
    return heart


def _rigid(geometry: Geometry) -> Fitted:
    """The papers' methods: fixed dipoles, and their posterior mean as the filter."""
    request, screened = geometry.prepared.request, geometry.prepared.screened
    signals = screened.signals
    n_sensors, n_eog = signals.n_sensors, signals.n_eog
    beats = signals.has_ecg or not signals.is_eeg.all()
    beats = beats if request.remove_heart is None else request.remove_heart
    with_heart = request.method == "extra-dipole" or (request.method == "rigid" and beats)
    bipolar = bool(request.bipolar_eog) and n_eog > 0
    axes = BIPOLAR_AXES if bipolar else list(range(len(EYE_NAMES)))
    field, names = geometry.organs.rigid_eyes()[:, axes], [EYE_NAMES[axis] for axis in axes]
    if with_heart:
        field, names = np.hstack([field, geometry.organs.rigid_heart()]), names + HEART_NAMES
    patterns, names = (
        geometry.scaled(np.hstack([field, geometry.extras])),
        names + geometry.extra_names,
    )
    wiring = np.tile(np.arange(len(names)) < len(axes), (n_eog, 1))
    if bipolar:
        wiring = np.eye(n_eog, len(names), dtype=bool)

    data, even = signals.broadband[: n_sensors + n_eog], np.ones(signals.broadband.shape[1])
    solution = solve(
        screened, even, geometry.cortex, geometry.prior, patterns, wiring, request.progress
    )
    weights, scale = solution.weights, signals.scale[: len(data)]
    currents = weights @ data
    if request.method == "eog-only":
        # J = F⁻¹(E − u); with fewer leads than dipoles, the likeliest J that gives E.
        resistance = solution.estimates.resistance / scale[n_sensors:, None]
        moments = np.eye(len(names)) if bipolar else covariance(currents, even)
        inverse = moments @ resistance.T @ np.linalg.pinv(resistance @ moments @ resistance.T)
        weights = np.hstack([np.zeros((len(names), n_sensors)), inverse])

    patterns = _with_reference(patterns, currents, data[:n_sensors], signals)
    background = signals.regularised(covariance(data, even), geometry.cortical_covariance(), 0.1)
    precision = stand_in_precision(signals, background, patterns)
    artifact = ArtifactFilter(
        sensors=screened.sensors,
        leads=screened.leads[:n_eog],
        patterns=patterns * scale[:n_sensors, None],
        weights=weights / scale,
        offset=-weights / scale @ np.append(signals.mean[:n_sensors], solution.estimates.bias),
        readout=np.eye(len(names)),
        current_names=names,
        spread=scale,
        precision=precision,
        tracking=None,
        background=assumed_background(precision, scale, patterns * scale[:n_sensors, None]),
    )
    return _fitted(geometry.prepared, artifact, solution, with_heart, [])


def stand_in_precision(signals: Signals, background: Floats, patterns: Floats) -> Floats:
    """`ArtifactFilter.precision`, in SI units."""
    scale = signals.scale[: signals.n_sensors]
    scaled = estimators.stand_in_precision(background[: len(scale), : len(scale)], patterns)
    return scaled / np.outer(scale, scale)


def _with_reference(patterns: Floats, currents: Floats, data: Floats, signals: Signals) -> Floats:
    """Add what the unknown reference electrode picks up of each source.

    The regression has a ridge, which leaves alone the sources that the fit has silenced.
    """
    if not (eeg := signals.is_eeg).any():
        return patterns
    missed = data[eeg].mean(axis=0) - patterns[eeg].mean(axis=0) @ currents
    sizes = np.linalg.norm(patterns, axis=0)
    fields = currents * sizes[:, None]
    gram = fields @ fields.T
    gram += 0.01 * np.trace(gram) * np.eye(len(gram))
    return patterns + np.outer(eeg, sizes * np.linalg.solve(gram, fields @ missed))
