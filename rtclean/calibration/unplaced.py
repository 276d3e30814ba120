"""Calibrate on electrodes whose places are unknown: a blink pattern from the data alone."""

import re

import numpy as np
from scipy import linalg

from rtclean.base.channels import listing
from rtclean.calibration.fitting import Fitted, chosen_heart, stand_in_precision
from rtclean.calibration.preparing import Prepared
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.errors import RtcleanError
from rtclean.inference import estimators
from rtclean.inference.background import fit_background
from rtclean.inference.blinks import fit_blinks
from rtclean.inference.heart import fit_heart

REMEDY = "Give 10-05 names with --channels, or --positions."


def fit(prepared: Prepared) -> Fitted:
    """The filter's currents are in volts, at the electrode that they hit hardest."""
    request, screened, names = prepared.request, prepared.screened, prepared.sensor_names
    if request.needs_places:
        raise RtcleanError(
            f"This method or option needs the electrodes' places, and those of "
            f"{listing(names, 4)} are unknown. {REMEDY}"
        )
    signals, pairs = screened.signals, [n for n in names if re.search(r"[a-z]\w*-[a-z]", n, re.I)]
    cause, remedy = "The electrodes' places are unknown", REMEDY
    if 2 * len(pairs) > len(names):
        cause, remedy = f"The montage is bipolar ({listing(pairs, 2)})", "Use a common reference."
    if not (eyes := fit_blinks(signals)):
        raise RtcleanError(
            f"{cause}, and too few blinks stand out to learn from. Record ten or more. {remedy}"
        )
    notes = [
        f"{cause}, so blinks are learnt from the data alone. That gives up gaze, cortical "
        f"currents, and the physical prior that keeps brain activity under a blink. {remedy}"
    ]
    anywhere = np.eye(signals.n_sensors)
    heart = fit_heart(signals, anywhere, anywhere, eyes)
    heart = chosen_heart(heart, signals, request.tracks, request.remove_heart, notes)
    chosen = (
        estimators.tracked(signals, eyes, heart, anywhere)
        if request.tracks
        else estimators.linear(signals, eyes, heart)
    )
    per_source = 1 / np.abs(chosen.patterns * signals.scale[: len(anywhere), None]).max(axis=0)
    final, n_heart = estimators.in_si_units(chosen, signals.scale, per_source), len(per_source) - 1
    artifact = ArtifactFilter(
        sensors=screened.sensors,
        leads=screened.leads,
        patterns=final.patterns,
        weights=final.weights,
        offset=np.zeros(1 + n_heart),
        readout=linalg.block_diag([[0.0], [1.0]], np.eye(n_heart)),
        current_names=[
            "eye_horizontal",
            "eye_vertical",
            *(f"heart_{k + 1}" for k in range(n_heart)),
        ],
        spread=signals.scale,
        precision=stand_in_precision(signals, eyes.background, chosen.patterns),
        tracking=final.tracking,
        background=fit_background(signals, chosen.patterns, 1, anywhere),
        remove=request.remove,
    )
    return Fitted(prepared, "data alone", artifact, None, None, notes)
