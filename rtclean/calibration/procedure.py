"""`calibrate`, stage by stage."""

import os
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from rtclean.base import limits
from rtclean.base.channels import listing, locate
from rtclean.base.methods import METHODS
from rtclean.base.progress import Progress, in_stages, silent
from rtclean.calibration import fitting, unplaced
from rtclean.calibration.bayes import CortexPrior
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.cortex.priors.activity import activity_map
from rtclean.errors import RtcleanError
from rtclean.forward.cortex import own_cortex, template_cortex
from rtclean.forward.head import Head
from rtclean.forward.organs import Organs
from rtclean.io.reading import Recording, open_any
from rtclean.io.resolving import resolve, retype
from rtclean.model import Model
from rtclean.screening import trials
from rtclean.screening.continuous import SHORTEST, screen
from rtclean.screening.runs import joined
from rtclean.screening.sensors import is_placed, lead_names

#: Where each stage begins and ends in the whole work.
STAGES = {
    "components": (0.0, 0.1),
    "reading": (0.1, 0.2),
    "lead fields": (0.2, 0.45),
    "eyes": (0.45, 0.65),
    "heart": (0.65, 0.8),
    "selection": (0.8, 0.95),
    "variational Bayes": (0.8, 1.0),
}


def calibrate(
    recording: Recording | Sequence[Recording] | mne.BaseEpochs | mne.Evoked,
    *,
    method: str | None = None,
    remove_heart: bool | None = None,
    forward: mne.Forward | None = None,
    eyes: ArrayLike | None = None,
    heart: ArrayLike | None = None,
    extra_dipoles: ArrayLike = (),
    remove_components: int | str | Sequence[int | str] = (),
    bipolar_eog: Sequence[str] | None = None,
    n_dipoles: int = 5124,
    smoothing: float = 0.008,
    prior: Any = None,
    prior_threshold: float | None = None,
    restrict: bool = False,
    m0: float | Literal["auto"] = 100.0,
    gamma0: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    noise_cov: mne.Covariance | None = None,
    progress: Progress = silent,
) -> Model:
    """Fit a model of one person's cortex, eyes and heart. The recording is not changed.

    Parameters
    ----------
    recording
        An `mne.io.Raw` or a file: about a minute with blinks and eye movements, filtered and
        referenced as the data to clean will be. Or a list of runs, `Epochs` or an `Evoked`.
    method
        `"adaptive"` learns the artifacts' lead fields and follows their variance in time.
        `"linear"` is the same as one fixed matrix. The papers' rigid dipoles are `"hyvbed"`,
        `"vbed"`, `"extra-dipole"`, `"eog-only"`, and `"rigid"` to choose by the channels present.
        The default is `"adaptive"`, or `"rigid"` for epochs and evoked responses.
    remove_heart
        By default the heartbeat is removed unless it is faint, in EEG, and has no ECG lead.
    forward
        Replaces the template cortex.
    eyes, heart
        Positions (2, 3), left eye first, and (3,), in metres in the head frame.
    extra_dipoles
        Positions (n, 3) of further sources to remove, such as a muscle or a stimulator.
    remove_components
        Of `SOBI().fit(recording)`, by number or by kind, such as `["mains", "jump", 7]`.
    bipolar_eog
        The left horizontal, left vertical, right horizontal and right vertical lead of the paper's
        montage. With the rigid methods, F is then diagonal.
    n_dipoles
        Of the template cortex: 324, 1284, 5124 or 20484.
    smoothing
        Full width at half maximum, in metres, of the currents' smoothing along the cortex.
    prior
        Where the cortex is active: an fMRI statistic map in MNI space, a NIRS recording, a source
        estimate, or an array with one value for each site; or a file that holds one.
    prior_threshold
        Smaller sizes count as no activity. The default is 3.09 for an fMRI map, and none otherwise.
    restrict
        Have sources only where the prior shows activity.
    m0
        How many times the baseline variance is expected at the prior's peak. `"auto"` selects it,
        `gamma0` and the artifacts' variances, as Morishige et al. 2014 do.
    gamma0
        Confidence in the prior variances. 0 is none; the default weighs a tenth of the data,
        or twice an evoked response.
    baseline
        Start and stop, in seconds, of the stretch that sets the baseline variance. The default is
        all that comes before time 0 in trials, or else the whole recording.
    noise_cov
        Of one trial. It is needed for an evoked response.
    progress
        Called now and then with the name of the stage and the share of the work that is done.
    """
    recording = _opened(recording)
    is_raw = isinstance(recording, mne.io.BaseRaw)
    method = method or ("adaptive" if is_raw else "rigid")
    if method not in METHODS:
        raise RtcleanError(f"There is no method {method!r}. Choose from {listing(METHODS)}.")
    _check_numbers(m0, gamma0, smoothing, prior_threshold)
    if prior is None and (restrict or prior_threshold is not None):
        raise RtcleanError("restrict and prior_threshold are of use only with a prior. Give one.")
    info, report = recording.info.copy(), in_stages(progress, STAGES)
    limits.check_signal("The recording", info["nchan"], info["sfreq"])
    notes = resolve(info)
    leads, unwanted = _lead_names(info, method, bipolar_eog), None
    if np.size(remove_components):
        from rtclean.calibration import components  # numba takes a moment to load

        unwanted = components.find(recording, remove_components, report)
        recording, notes = unwanted.taken_from(recording), [*notes, unwanted.note]

    def described(variant: str, notes: list[str], artifact: ArtifactFilter, *cortex: Any) -> Model:
        artifact = unwanted.added_to(artifact) if unwanted else artifact
        channels = list(info.ch_names), info.get_channel_types()
        return Model(*channels, float(info["sfreq"]), method, variant, notes, artifact, *cortex)

    # The matrices are small, and one thread gives the same sums on every run.
    with threadpool_limits(1, "blas"), mne.use_log_level("warning"):
        if is_raw:
            screened = screen(recording, info, leads, report)
        else:
            screened = trials.screen_trials(recording, info, leads)
        screened = trials.with_noise(screened, recording, noise_cov)
        screened = trials.with_baseline(screened, recording, baseline)
        signals = screened.signals
        if signals.n_eog < (4 if bipolar_eog and leads else method in ("hyvbed", "eog-only")):
            raise RtcleanError(
                f"The method {method!r} lacks working EOG leads: it found {signals.n_eog}. "
                "Give them the type or the name EOG, or use the default method."
            )
        sensor_names, notes = [info.ch_names[i] for i in screened.sensors], notes + screened.notes
        if not is_placed(info):
            physical = forward, eyes, heart, prior, np.size(extra_dipoles) or None
            if method not in ("adaptive", "linear") or any(part is not None for part in physical):
                raise RtcleanError(
                    f"This method or option needs the electrodes' places, and those of "
                    f"{listing(sensor_names, 4)} are unknown. {unplaced.REMEDY}"
                )
            artifact, more = unplaced.from_data(
                screened, sensor_names, method == "adaptive", remove_heart
            )
            return described("data alone", notes + more, artifact, None, None)
        report("lead fields", 0)
        head = Head(info, screened.sensors)
        organs = Organs(head, eyes, heart, extra_dipoles)
        if forward is None:
            cortex = template_cortex(head, n_dipoles, smoothing)
        else:
            cortex = own_cortex(head, forward, sensor_names, smoothing)
        activity = None
        if prior is not None:
            activity = activity_map(prior, cortex.sites, head.placement, prior_threshold)
            activity = activity.repeat(cortex.sites.n_axes)
        belief = CortexPrior(activity, None if m0 == "auto" else m0, gamma0, restrict)
        names = [f"extra_{k + 1}_{axis}" for k in range(len(organs.extra)) for axis in "xyz"]
        inputs = fitting.Inputs(
            screened, organs, cortex, belief, report, organs.rigid_extras(), names
        )
        if method in ("adaptive", "linear"):
            if not is_raw and signals.data.shape[1] < SHORTEST * signals.sfreq:
                raise RtcleanError(
                    f"The method {method!r} learns from {SHORTEST:g} s or more. Give more epochs, "
                    "or use the method 'rigid'."
                )
            result = fitting.refined(inputs, method == "adaptive", remove_heart)
        else:
            beats = signals.has_ecg or not signals.is_eeg.all()
            beats = beats if remove_heart is None else remove_heart
            with_heart = method == "extra-dipole" or (method == "rigid" and beats)
            bipolar = bool(bipolar_eog) and signals.n_eog > 0
            result = fitting.rigid(inputs, with_heart, bipolar, eog_only=method == "eog-only")
    progress("done", 1.0)
    variant, solution = _variant(signals.n_eog > 0, result.has_heart), result.solution
    notes += result.notes + solution.notes
    return described(variant, notes, result.artifact, solution.cortex, solution.estimates)


def _opened(recording: Any) -> Any:
    if isinstance(recording, list | tuple):
        return joined([_opened(run) for run in recording])
    if isinstance(recording, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        return recording
    if not isinstance(recording, str | os.PathLike):
        raise RtcleanError(
            f"Cannot calibrate on a {type(recording).__name__}. Give an mne.io.Raw, Epochs, one "
            "Evoked, or a file name."
        )
    return open_any(recording)


def _check_numbers(m0: Any, gamma0: Any, smoothing: Any, threshold: Any) -> None:
    if m0 == "auto" and gamma0 is not None:
        raise RtcleanError("m0='auto' also selects gamma0. Leave gamma0 out, or give both.")
    for name, value, least in (
        ("m0", 1 if m0 == "auto" else m0, 1),
        ("gamma0", gamma0 or 0, 0),
        ("smoothing", smoothing, 0),
        ("prior_threshold", threshold or 0, 0),
    ):
        if not (isinstance(value, Real) and least <= float(value) < np.inf):
            raise RtcleanError(f"{name} is {value!r}. Give a finite number of at least {least}.")
    if smoothing > 0.05:
        raise RtcleanError(f"A smoothing of {smoothing} m is wider than a lobe. Give it in metres.")


def _lead_names(info: mne.Info, method: str, bipolar_eog: Sequence[str] | None) -> list[str]:
    """The EOG leads, then the first ECG lead, as far as the method uses them."""
    eog, ecg = lead_names(info)
    if bipolar_eog:
        found = {i: None for i in locate(bipolar_eog, info.ch_names) if i is not None}
        if len(found) != 4:
            raise RtcleanError(
                f"bipolar_eog is {listing(bipolar_eog)}. Name four channels of the recording: left "
                "horizontal, left vertical, right horizontal, right vertical."
            )
        eog = [info.ch_names[i] for i in found]
        retype(info, dict.fromkeys(eog, "eog"))
    if method in ("vbed", "extra-dipole"):
        return []
    return eog if method in ("hyvbed", "eog-only") else eog + ecg


def _variant(has_eog: bool, has_heart: bool) -> str:
    if has_heart:
        return "hyVBED + extra-dipole" if has_eog else "extra-dipole"
    return "hyVBED" if has_eog else "VBED"
