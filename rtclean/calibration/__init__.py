"""Recording in, model out."""

import os
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from rtclean.calibration import fitting
from rtclean.calibration.bayes import CortexPrior
from rtclean.calibration.selection import select
from rtclean.channels import listing, locate
from rtclean.errors import RtcleanError
from rtclean.forward.cortex import own_cortex, template_cortex
from rtclean.forward.head import Head
from rtclean.forward.organs import Organs
from rtclean.io.reading import Recording, open_recording
from rtclean.io.resolving import resolve, retype
from rtclean.methods import METHODS
from rtclean.model import Model
from rtclean.priors import activity_map
from rtclean.progress import Progress, silent

#: Where each stage begins and ends in the whole work.
STAGES = {
    "reading": (0.0, 0.15),
    "lead fields": (0.2, 0.45),
    "eyes": (0.45, 0.65),
    "heart": (0.65, 0.8),
    "variational Bayes": (0.8, 1.0),
}


def calibrate(
    recording: Recording,
    *,
    method: str = "adaptive",
    remove_heart: bool | None = None,
    forward: mne.Forward | None = None,
    eyes: ArrayLike | None = None,
    heart: ArrayLike | None = None,
    bipolar_eog: Sequence[str] | None = None,
    n_dipoles: int = 5124,
    smoothing: float = 0.008,
    prior: Any = None,
    m0: float = 100.0,
    gamma0: float | None = None,
    progress: Progress = silent,
) -> Model:
    """Fit a model of one person's cortex, eyes and heart. The recording is not changed.

    Parameters
    ----------
    recording
        An `mne.io.Raw` or a file: about a minute with blinks and eye movements, filtered and
        referenced as the data to clean will be.
    method
        `"adaptive"` learns the artifacts' lead fields and follows their variance in time.
        `"linear"` is the same as one fixed matrix. The papers' rigid dipoles are `"hyvbed"`,
        `"vbed"`, `"extra-dipole"`, `"eog-only"`, and `"rigid"` to choose by the channels present.
    remove_heart
        By default the heartbeat is removed unless it is faint, in EEG, and has no ECG lead.
    forward
        Replaces the template cortex.
    eyes, heart
        Positions (2, 3), left eye first, and (3,), in metres in the head frame.
    bipolar_eog
        The left horizontal, left vertical, right horizontal and right vertical lead of the paper's
        montage. With the rigid methods, F is then diagonal.
    n_dipoles
        Of the template cortex: 324, 1284, 5124 or 20484.
    smoothing
        Full width at half maximum, in metres, of the currents' smoothing along the cortex.
    prior
        Where the cortex is active: a source estimate, or an array with one value for each site.
    m0
        How many times the baseline variance is expected at the prior's peak.
    gamma0
        Confidence in the prior variances. 0 is none; the default weighs a tenth of the data.
    progress
        Called now and then with the name of the stage and the share of the work that is done.
    """
    if method not in METHODS:
        raise RtcleanError(f"There is no method {method!r}. Choose from {listing(METHODS)}.")
    for name, value, least in (
        ("m0", m0, 1),
        ("gamma0", gamma0 or 0, 0),
        ("smoothing", smoothing, 0),
    ):
        if not least <= value < np.inf:
            raise RtcleanError(f"{name} is {value}. Give a finite number of at least {least}.")
    if smoothing > 0.05:
        raise RtcleanError(f"A smoothing of {smoothing} m is wider than a lobe. Give it in metres.")

    def report(stage: str, done: float) -> None:
        progress(stage, float(np.interp(done, (0, 1), STAGES[stage])))

    raw = _as_raw(recording)
    info = raw.info.copy()
    notes = resolve(info)
    lead_names = _lead_names(info, method, bipolar_eog)
    # The matrices are small, and one thread gives the same sums on every run.
    with threadpool_limits(1, "blas"), mne.use_log_level("warning"):
        selection = select(raw, info, lead_names, report)
        signals = selection.signals
        if signals.n_eog < (4 if bipolar_eog and lead_names else method in ("hyvbed", "eog-only")):
            raise RtcleanError(
                f"The method {method!r} lacks working EOG leads: it found {signals.n_eog}. "
                "Give them the type or the name EOG, or use the default method."
            )
        report("lead fields", 0)
        head = Head(info, selection.sensors)
        organs = Organs(head, eyes, heart)
        if forward is None:
            cortex = template_cortex(head, n_dipoles, smoothing)
        else:
            cortex = own_cortex(forward, [info.ch_names[i] for i in selection.sensors], smoothing)
        activity = activity_map(prior, cortex.vertices).repeat(3 if cortex.kind == "vector" else 1)
        inputs = fitting.Inputs(
            selection, organs, cortex, CortexPrior(activity, m0, gamma0), report
        )
        if method in ("adaptive", "linear"):
            result = fitting.refined(inputs, method == "adaptive", remove_heart)
        else:
            beats = signals.has_ecg or not signals.is_eeg.all()
            beats = beats if remove_heart is None else remove_heart
            with_heart = method == "extra-dipole" or (method == "rigid" and beats)
            bipolar = bool(bipolar_eog) and signals.n_eog > 0
            result = fitting.rigid(inputs, with_heart, bipolar, eog_only=method == "eog-only")
    progress("done", 1.0)
    return Model(
        ch_names=list(info.ch_names),
        ch_types=info.get_channel_types(),
        sfreq=float(info["sfreq"]),
        method=method,
        variant=_variant(signals.n_eog > 0, result.has_heart),
        notes=notes + selection.notes + result.notes,
        artifact=result.artifact,
        cortex=result.solution.cortex,
        estimates=result.solution.estimates,
    )


def _as_raw(recording: Recording) -> mne.io.BaseRaw:
    if isinstance(recording, mne.io.BaseRaw):
        return recording
    if not isinstance(recording, str | os.PathLike):
        raise RtcleanError(
            f"Cannot calibrate on a {type(recording).__name__}. Give an mne.io.Raw or a file name."
        )
    return open_recording(recording, preload=False)


def _lead_names(info: mne.Info, method: str, bipolar_eog: Sequence[str] | None) -> list[str]:
    """The EOG leads, then the first ECG lead, as far as the method uses them."""
    eog, ecg = (
        [info.ch_names[i] for i in mne.pick_types(info, **{kind: True})] for kind in ("eog", "ecg")
    )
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
    return eog if method in ("hyvbed", "eog-only") else eog + ecg[:1]


def _variant(has_eog: bool, has_heart: bool) -> str:
    if has_heart:
        return "hyVBED + extra-dipole" if has_eog else "extra-dipole"
    return "hyVBED" if has_eog else "VBED"
