"""`calibrate`, stage by stage."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import mne
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from rtclean.base.arrays import Floats
from rtclean.base.channels import listing
from rtclean.base.progress import Progress, in_stages, silent
from rtclean.calibration import fitting, unplaced
from rtclean.calibration.facing import face_forward
from rtclean.calibration.geometry import build_head, positions_of
from rtclean.calibration.interpolation import with_left_out
from rtclean.calibration.preparing import describe, screen_data, take_out_components
from rtclean.calibration.request import Request, with_origin
from rtclean.cleaning.artifact import Choices
from rtclean.cleaning.filters import Filters, asked_for
from rtclean.cleaning.stimulation import stimulation_of
from rtclean.cortex import sharpness
from rtclean.errors import warn
from rtclean.io.reading import Recording
from rtclean.io.resolving import model_types
from rtclean.io.wiring import recorded_reference
from rtclean.model import Model
from rtclean.screening.sensors import is_placed

#: Where each stage begins and ends in the whole work.
STAGES = {
    "components": (0.0, 0.1),
    "reading": (0.1, 0.2),
    "lead fields": (0.2, 0.45),
    "heart": (0.45, 0.5),
    "eyes": (0.5, 0.8),
    "selection": (0.8, 0.95),
    "variational Bayes": (0.8, 1.0),
}


def calibrate(
    recording: Recording | Sequence[Recording] | mne.BaseEpochs | mne.Evoked | Floats,
    *,
    method: str | None = None,
    remove: str | Sequence[str] = (),
    strength: str | None = None,
    weights: str | os.PathLike[str] | None = None,
    remove_heart: bool | None = None,
    highpass: float | None = None,
    lowpass: float | None = None,
    reference: str | Sequence[str] | None = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    unit: str | Sequence[str] = (),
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
    interference: float | Sequence[float] = (),
    pulse_trigger: str | None = None,
) -> Model:
    """Fit a model of one person's cortex, eyes and heart. The recording is not changed.

    Parameters
    ----------
    recording
        An `mne.io.Raw` or a file: about a minute with blinks and eye movements, filtered and
        referenced as the data to clean will be. Or a list of runs, `Epochs`, an `Evoked`, or an
        array (n_channels, n_times) or (n_trials, n_channels, n_times).
    method
        `"adaptive"` learns the artifacts' lead fields and follows their variance in time.
        `"linear"` is the same as one fixed matrix. The published rigid dipoles are `"hyvbed"`,
        `"vbed"`, `"extra-dipole"`, `"eog-only"`, and `"rigid"` to choose by the channels present.
        The default is `"adaptive"`, or `"rigid"` for epochs and evoked responses.
    remove
        `"all"`, or some of `"mains"`, `"sensors"`, `"muscle"` and `"movement"`: the disturbances to
        subtract beside eyes and heart. The recording need not show them. The others pass through.
    strength
        `"gentle"`, the default, keeps brain signal that follows the eyes. `"full"` takes out all
        that was measured of their fields, and slow eye shifts too, much as ICA does.
    weights
        The file of a network of your own training, in place of the package's. The model keeps it.
    remove_heart
        By default the heartbeat is removed unless it is faint, in EEG, and has no ECG channel.
    highpass, lowpass, reference
        Causal filters in Hz, and `"average"` or the names of EEG channels. They are kept in the
        model, and applied after the cleaning.
    interference
        Frequencies in Hz that are treated as the mains are, such as 16.7 beside a railway.
    pulse_trigger
        The channel that announces a stimulator's pulses, as `"STI"`, or `"STI=128"` for one code.
        Large pulses are found without it.
    sfreq, ch_names, unit
        Of an array. Its unit is SI, unless it is given as `"uV"` or the like.
    forward
        Replaces the template cortex.
    eyes, heart
        Positions (2, 3), left eye first, and (3,), in metres in the head frame.
    extra_dipoles
        Positions (n, 3) of further sources to remove, such as a muscle or a stimulator.
    remove_components
        Of `SOBI().fit(recording)`, by number or by kind, such as `["mains", "jump", 7]`.
    bipolar_eog
        The left horizontal, left vertical, right horizontal and right vertical EOG, as
        Fujiwara et al. (2009) have them. With the rigid methods, F is then diagonal.
    n_dipoles
        Of the template cortex: 324, 1284, 5124 or 20484.
    smoothing
        Full width at half maximum, in metres, of the smoothing in hierarchical variational Bayes.
    prior
        Where the cortex is active: an fMRI statistic map in MNI space, a NIRS recording, a source
        estimate, or an array with one value for each site; or a file that holds one.
    prior_threshold
        Smaller sizes count as no activity. The default is 3.09 for an fMRI map, and none otherwise.
    restrict
        Have sources only where the prior shows activity.
    m0
        How many times the baseline variance is expected at the prior's peak. `"auto"` selects it,
        `gamma0` and the artifacts' variances, as Morishige et al. 2014 do. That, a `gamma0`, or a
        rigid method by name gives their cortical estimator. The default one tempers `m0`.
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
    recording, origin = with_origin(recording, sfreq, ch_names, unit)
    filters = Filters().changed(asked_for(highpass, lowpass, reference))
    request = Request(
        recording=recording,
        method=method or ("adaptive" if isinstance(recording, mne.io.BaseRaw) else "rigid"),
        is_named=method is not None,
        choices=Choices.of(remove, strength, weights),
        stimulation=stimulation_of(interference, pulse_trigger),
        remove_heart=remove_heart,
        forward=forward,
        eyes=eyes,
        heart=heart,
        extra_dipoles=extra_dipoles,
        remove_components=remove_components,
        bipolar_eog=bipolar_eog,
        n_dipoles=n_dipoles,
        smoothing=smoothing,
        prior=prior,
        prior_threshold=prior_threshold,
        restrict=restrict,
        m0=m0,
        gamma0=gamma0,
        baseline=baseline,
        noise_cov=noise_cov,
        progress=in_stages(progress, STAGES),
    )
    described = describe(request)
    info = described.info
    filters.check_montage(info.ch_names)
    filters = filters.suited(info.ch_names, model_types(info), info["sfreq"])
    described = take_out_components(described)
    # The matrices are small, and one thread gives the same sums on every run.
    with threadpool_limits(1, "blas"), mne.use_log_level("warning"):
        prepared = screen_data(described)
        if is_placed(prepared.info):
            fitted = fitting.fit(build_head(face_forward(prepared)))
        else:
            fitted = unplaced.fit(prepared)
    progress("done", 1.0)
    # Hierarchical VB with a prior or a response is meant to suit only those, so it may be blurred.
    is_special = request.is_papers and not (request.is_continuous and request.prior is None)
    if fitted.cortex and not is_special and (complaint := sharpness.complaint(fitted.cortex)):
        warn(complaint)
        fitted.notes.append(complaint)
    return replace(assemble(fitted), filters=filters, origin=origin)


def assemble(fitted: fitting.Fitted) -> Model:
    """The last stage."""
    info, unwanted = fitted.prepared.info, fitted.prepared.unwanted
    artifact, notes = fitted.artifact, fitted.prepared.notes + fitted.notes
    if unwanted:
        artifact = unwanted.added_to(artifact)
    if "sensors" in artifact.remove:
        with mne.use_log_level("error"):
            artifact = with_left_out(artifact, info)
        if names := [info.ch_names[i] for i in artifact.left_out]:
            notes.append(f"These unused channels will be interpolated: {listing(names)}.")
    return Model(
        ch_names=list(info.ch_names),
        ch_types=model_types(info),
        sfreq=float(info["sfreq"]),
        method=fitted.prepared.request.method,
        variant=fitted.variant,
        notes=notes,
        artifact=artifact,
        cortex=fitted.cortex,
        estimates=fitted.estimates,
        ch_positions=positions_of(info),
        recorded_reference=recorded_reference(info),
        stimulation=fitted.prepared.request.stimulation,
    )
