"""SOBI's components as further artifact sources.

The rest of the model is fitted to the data without them, and its filters then see the data without
them: a sensor's jump never reaches the eyes' estimate.
"""

from dataclasses import dataclass, replace

import mne
import numpy as np
from scipy import ndimage

from rtclean.base.arrays import Floats
from rtclean.base.channels import listing
from rtclean.base.progress import Progress, silent
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.errors import RtcleanError, warn
from rtclean.inference.signals import RANK_TOLERANCE, covariance
from rtclean.io.resolving import resolve
from rtclean.screening.continuous import screen
from rtclean.sobi import SOBI
from rtclean.sobi.classes import KINDS
from rtclean.sobi.estimator import Choice


@dataclass(frozen=True, eq=False)
class Unwanted:
    """What is to go is `patterns @ weights @ channels`."""

    patterns: Floats  # (n_channels, n_components)
    weights: Floats  # (n_components, n_channels)
    note: str

    def taken_from(self, raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
        """A copy of the recording without them."""
        if not len(rows := np.flatnonzero(self.weights.any(axis=0))):
            return raw
        return (raw.copy().load_data(verbose="warning")).apply_function(
            lambda data: data - self.patterns[rows] @ (self.weights[:, rows] @ data),
            rows,
            channel_wise=False,
            verbose="warning",
        )

    def added_to(self, artifact: ArtifactFilter) -> ArtifactFilter:
        """The filter for the whole data, from the one for the data without them."""
        patterns, weights = self.patterns[artifact.sensors], self.weights[:, artifact.sensors]
        weights = np.linalg.pinv(weights @ patterns) @ weights  # a noisy sensor may be left out
        rest, own = np.eye(len(patterns)) - patterns @ weights, artifact.weights.copy()
        own[:, : len(patterns)] = own[:, : len(patterns)] @ rest
        artifact = replace(artifact, patterns=rest @ artifact.patterns, weights=own)
        return artifact.with_fixed(
            patterns, np.pad(weights, [(0, 0), (0, len(artifact.leads))]), []
        )


def find(recording: object, choice: Choice, progress: Progress) -> Unwanted:
    """Numbers and kinds are those of `SOBI().fit(recording)`."""
    if not isinstance(recording, mne.io.BaseRaw):
        raise RtcleanError("Components come from a continuous recording. Give one, or choose none.")
    sobi = SOBI().fit(recording, lambda _, done: progress("components", done))
    chosen = sobi.pick(choice)
    if 2 * len(chosen) > len(sobi.energy_):
        raise RtcleanError(
            f"Removing {len(chosen)} of {len(sobi.energy_)} components would leave too little. "
            "Choose fewer."
        )
    kinds = {part.kind for part in sobi.components_}
    if unmatched := [
        one for one in np.ravel(np.array(choice, object)) if one in set(KINDS) - kinds
    ]:
        warn(f"No component is of the class {listing(unmatched)}. See rtclean components.")
    if brains := [str(i) for i in chosen if sobi.components_[i].kind == "brain"]:
        warn(
            f"Removing what looks like brain activity: component {', '.join(brains)}. The numbers "
            "must come from rtclean components on this same recording."
        )
    named = "; ".join(f"{i} ({sobi.components_[i].kind})" for i in chosen)
    note = f"Also removes SOBI's components {named}."
    if not chosen:
        note = "SOBI found no component of the kinds to remove."
    patterns, weights = sobi.mixing_[:, chosen], sobi.unmixing_[chosen]
    if jumps := [k for k, i in enumerate(chosen) if sobi.components_[i].kind == "jump"]:
        patterns[:, jumps], weights[jumps] = _lone_sensors(recording, patterns[:, jumps])
    return Unwanted(patterns, np.linalg.pinv(weights @ patterns) @ weights, note)


def _lone_sensors(raw: mne.io.BaseRaw, patterns: Floats) -> tuple[Floats, Floats]:
    """Patterns that are exactly one sensor each, and filters that give what the others cannot tell.

    A jump is hundreds of times the signal, so that the slight error of SOBI's pattern would put it
    on every sensor. The prediction is learnt between the jumps.
    """
    resolve(info := raw.info.copy())
    screened = screen(raw, info, [], silent, keep_faults=True)
    rows, data, scale = screened.sensors, screened.signals.broadband, screened.signals.scale
    lone = np.abs(patterns[rows] / scale[:, None]).argmax(axis=0)
    others, second = np.delete(np.arange(len(rows)), lone), int(screened.signals.rate)
    weights = np.zeros_like(patterns.T)
    for filter_, sensor in zip(weights, lone, strict=True):
        slopes = np.zeros(len(others))
        for _ in range(5):  # iteratively reweighted least squares
            miss = ndimage.uniform_filter1d(np.abs(data[sensor] - slopes @ data[others]), second)
            moments = covariance(data, 1 / (1 + (miss / np.quantile(miss, 0.5)) ** 4))
            slopes = np.linalg.lstsq(
                moments[np.ix_(others, others)], moments[others, sensor], RANK_TOLERANCE
            )[0]
        filter_[rows[sensor]], filter_[rows[others]] = 1, -slopes * scale[sensor] / scale[others]
    return np.eye(len(patterns))[:, rows[lone]], weights
