"""`fuse`: from an evoked response and an fMRI run to the fitted model."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from rtclean.base.arrays import Mask
from rtclean.base.progress import Progress, silent
from rtclean.errors import RtcleanError, warn
from rtclean.forward.cortex import own_cortex, template_cortex
from rtclean.forward.head import Head
from rtclean.forward.mesh import Mesh
from rtclean.fusion import bold, surface, updates
from rtclean.io.resolving import resolve
from rtclean.screening import trials
from rtclean.screening.sensors import is_placed

EEG_ADAPTIVITY, FMRI_ADAPTIVITY = 100.0, 1e-3  # a⁰_β, as in Luessi et al. (2011)
SHORTEST_BASELINE = 10  # samples


@dataclass(frozen=True, eq=False)
class Fusion:
    """Each is an `mne.SourceEstimate`."""

    currents: Any  # in A·m, from time 0
    responses: Any  # haemodynamic, to one event, in the fMRI's units
    profile: Any  # shared by the two, with a peak of 1; `calibrate` takes it as `prior`


def fuse(
    evoked: mne.Evoked,
    fmri: Any,
    events: ArrayLike,
    *,
    tr: float | None = None,
    noise_cov: mne.Covariance | None = None,
    forward: mne.Forward | None = None,
    n_dipoles: int = 1284,
    n_parcels: int = 32,
    progress: Progress = silent,
) -> Fusion:
    """Estimate cortical currents and haemodynamic responses to one kind of event, together.

    Parameters
    ----------
    evoked
        EEG, MEG or both, free of artifacts. What comes before time 0 gives the noise.
    fmri
        A realigned time series: a NIfTI image in MNI space, its file, or (n_scans, n_vertices).
    events
        Their onsets, in seconds from the first scan.
    tr
        Seconds between scans, if the image does not say.
    noise_cov
        Of one trial, in place of the baseline's variance on each sensor.
    forward, n_dipoles
        As for `calibrate`.
    n_parcels
        Within each, all responses have one shape.

    Returns
    -------
    Fusion
        Its `currents`, `responses` and `profile` are each an `mne.SourceEstimate`. A response
        lasts 30 s and has no assumed shape. Drift slower than 128 s is removed.
    """
    if not isinstance(evoked, mne.Evoked) or np.sum(after := _from_zero(evoked)) < 3:
        raise RtcleanError("Fusion takes an mne.Evoked that goes on after time 0. Give one.")
    resolve(info := evoked.info.copy())
    if not is_placed(info):
        raise RtcleanError(
            "Fusion needs the electrodes' positions. Give them 10-05 names or a montage."
        )
    if noise_cov is None:
        if np.sum(~after) < SHORTEST_BASELINE:
            raise RtcleanError(
                "The evoked response has no baseline. Give one, or give `noise_cov`."
            )
        variances = evoked.nave * evoked.data[:, ~after].var(axis=1)
        noise_cov = mne.Covariance(
            variances, evoked.ch_names, [], [], np.sum(~after), verbose="error"
        )
    with threadpool_limits(1, "blas"), mne.use_log_level("warning"):
        screened = trials.with_noise(trials.screen_trials(evoked, info, []), evoked, noise_cov)
        head, signals = Head(info, screened.sensors), screened.signals
        if forward is None:
            cortex = template_cortex(head, n_dipoles, 0.0)
        else:
            cortex = own_cortex(head, forward, [info.ch_names[i] for i in screened.sensors], 0.0)
        sites = cortex.sites
        if not len(sites.triangles) or not 2 <= n_parcels <= len(sites.points) / 4:
            raise RtcleanError(
                f"Fusion needs a surface mesh, and from 2 to {len(sites.points) // 4} parcels. "
                "Use an icosahedral or octahedral source space, or change `n_parcels`."
            )
        series, tr = bold.on_cortex(fmri, head.placement.to_template(sites.points), tr)
        design, series, noise = bold.prepared(series, events, tr)

        whitener = screened.whitener()
        gain, data = whitener / signals.scale @ cortex.lead_field, whitener @ signals.data[:, after]
        unit, weight = (
            np.sqrt(np.mean(gain**2)),
            len(gain) * max(np.sum(~after), after.sum() / 3) / 2,
        )
        parts = (
            updates.Modality(gain / unit, data, True, EEG_ADAPTIVITY, (weight, weight)),
            updates.Modality(design, series, False, FMRI_ADAPTIVITY),
        )
        mesh = Mesh(sites.points, sites.triangles)
        profile = updates.Profile(surface.gradients(mesh), updates.first_profile(*parts))
        parcels = surface.grow_parcels(mesh, n_parcels, np.linalg.norm(parts[1].responses, axis=1))
        change = updates.fit(parts, profile, parcels, progress)
    if change > updates.TOLERANCE:
        warn(
            f"The fusion has not converged: the currents still change by {change:.1e} a round, "
            f"against a tolerance of {updates.TOLERANCE:.0e}. Change `n_parcels`, or add trials."
        )

    def estimate(values: Any, start: float, step: float) -> Any:
        return mne.SourceEstimate(values, sites.vertex_lists, start, step, sites.subject or None)

    return Fusion(
        estimate(parts[0].responses / unit, evoked.times[after][0], 1 / info["sfreq"]),
        estimate(parts[1].responses * noise[:, None], 0.0, tr),
        estimate(np.abs(profile.mean[:, None]) / np.abs(profile.mean).max(), 0.0, 1.0),
    )


def _from_zero(evoked: mne.Evoked) -> Mask:
    """A file holds the times in single precision, so that zero may come out below it."""
    return evoked.times > -0.5 / evoked.info["sfreq"]
