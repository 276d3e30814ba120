"""The estimator's entries for a model of format 1 or 2, which had patterns and gates of its own.

Its patterns and its background become the sums that would have given them, and the slow parameters
follow from those as from any. A fixed filter stays as it is.
"""

from dataclasses import replace

import numpy as np

from rtclean.base.arrays import Floats, Mask
from rtclean.cleaning.artifact import Background, Parameters, Sums, Tracking
from rtclean.estimator.constants import NEVER
from rtclean.estimator.prior import Prior, blind_prior, common_mode, prior_of_patterns
from rtclean.inference.filters import assumed_background, with_leads
from rtclean.inference.learning import first_sums
from rtclean.inference.renewal import SIZE, Layout, renew
from rtclean.model import schema
from rtclean.model.archive import Entries

PARTS = "fields", "noise", "power", "residual_power", "null_space"
WORTH = 30.0  # s of data that the old background stands for
BLINK_HEIGHT = 2.0  # in the band, over the root mean square of the whole recording's blinks


def estimator_of_2(old: Entries) -> Entries:
    """Only new keys."""
    scale, count = old["artifact/spread"], len(old["artifact/sensors"])
    if "background/fields" in old:
        background = Background(scale[:count], *(old[f"background/{part}"] for part in PARTS))
        background = with_leads(background, scale)
    else:
        background = assumed_background(old["artifact/precision"], scale, old["artifact/patterns"])
    if old["method"] not in ("adaptive", "linear"):
        unlearnt: Entries = {"artifact/prior": None, "artifact/sums": None}
        return schema.entries_of(background, schema.BACKGROUND) | unlearnt

    fields = old["artifact/patterns"].T / scale[:count]
    n_eye = np.count_nonzero(old["artifact/readout"][:2].any(axis=0))
    n_heart = sum(name.startswith("heart") for name in old["artifact/current_names"])
    kinds = np.array(old["ch_types"])[np.append(old["artifact/sensors"], old["artifact/leads"])]
    layout = Layout(scale, background.null_space, kinds[-1] == "ecg", n_heart)
    prior = _prior(old, fields[:n_eye], kinds[:count] == "eeg", layout, fields[n_eye:][:n_heart])
    sums = _sums(old, prior, layout, background, fields[: n_eye + n_heart])
    entries: Entries = {}
    if "artifact/tracking" not in old:
        for _ in range(3):
            renewed = renew(prior, sums, layout)
        background = renewed.background
        entries = schema.entries_of(_with_old_heart(old, renewed, fields), schema.TRACKING)
    entries |= schema.entries_of(prior, schema.PRIOR) | schema.entries_of(sums, schema.SUMS)
    return entries | schema.entries_of(background, schema.BACKGROUND)


def _prior(old: Entries, eyes: Floats, is_eeg: Mask, layout: Layout, heart: Floats) -> Prior:
    """The eyes' own physics was not stored, so their learnt patterns stand for it."""
    if "cortex" in old:
        return blind_prior(eyes[0], layout.null_space)
    reference, null_space = common_mode(is_eeg, layout.null_space), layout.null_space

    cortex = old["cortex/lead_field"] / layout.scale[: len(is_eeg), None]
    cortex, points = cortex - null_space @ (null_space.T @ cortex), old["sites/points"]
    is_frontal = (points[:, 1] > 0.05).repeat(cortex.shape[1] // len(points))
    frontal = cortex[:, is_frontal | ~is_frontal.any()]
    eyes, heart = (part - part @ null_space @ null_space.T for part in (eyes, heart))
    eyes, heart = (part - np.outer(part @ reference, reference) for part in (eyes, heart))
    groups = np.unique(is_eeg, return_inverse=True)[1]
    return replace(
        prior_of_patterns(eyes, cortex, frontal, groups, reference),
        gaze=old["artifact/readout"][:2, : len(eyes)] @ np.linalg.pinv(eyes.T),
        chest=float(np.linalg.norm(heart, axis=1).mean() if len(heart) else 1.0),
    )


def _sums(old: Entries, prior: Prior, layout: Layout, known: Background, fields: Floats) -> Sums:
    sums, scale, count = first_sums(prior, layout), layout.scale, len(prior.groups)
    rows, n_eye = np.eye(len(scale), count), len(prior.templates)  # as the sensors predict them
    if len(predictor := old.get("tracking/eog_predictor", ())):
        eog = slice(count, count + len(predictor))
        rows[eog] = predictor * scale[:count] / scale[eog, None]
    centring = np.eye(count) - np.outer(prior.reference, prior.reference)
    eyes = fields[:n_eye] @ rows.T
    if len(resistance := old.get("estimates/resistance", ())):
        eog = slice(count, count + len(resistance))
        eyes[:, eog] = resistance[:, :n_eye].T / scale[eog]
    eyes[:, :count] = eyes[:, :count] @ centring
    sums.patterns[:n_eye] = eyes / np.linalg.norm(eyes[:, :count], axis=1, keepdims=True)
    notes = " ".join(old["notes"])  # only they tell which directions the calibration showed
    n_seen = 0 if "eyes stand in" in notes else 1 if "help: sideways" in notes else min(n_eye, 2)
    sums.events[:n_seen], sums.evidence[:n_seen] = 10 * sums.patterns[:n_seen], [1, 0, 10, 0]
    if n_seen and "estimates/artifact_variance" in old:
        power = old["estimates/artifact_variance"][0] * np.sum(eyes[0, :count] ** 2)
        sums.evidence[0, SIZE] = BLINK_HEIGHT * np.sqrt(power)

    for band in range(2):  # its fields hold eyes and heart, with room to spare
        own, noise = known.fields[band, :count], known.noise[band, :count]
        total = own @ own.T + np.diag(noise)
        matched = np.linalg.solve(total, fields.T)
        total -= fields.T @ np.linalg.pinv(fields @ matched) @ fields
        lacking = layout.null_space @ layout.null_space.T
        total -= lacking @ total @ lacking
        total *= known.power[band, :count].sum() / np.trace(total)
        mixing = np.vstack([centring, rows[count:]])
        total = mixing @ total @ mixing.T + np.diag(np.arange(len(scale)) >= count) * 0.05
        size = np.trace(total[:count, :count]) / count
        sums.covariances[band], sums.sizes[band] = WORTH * total / (size * count), np.log(size)
        sums.residuals[band] = np.log(known.residual_power[band].clip(max=4) / size)
    sums.times[:2] = WORTH
    if layout.has_ecg:
        sums.covariances[:, -1, -1] = WORTH * 25 / np.exp(sums.sizes) / count
    elif layout.n_heart:  # nothing can teach it again, so it is kept as three steady regressions
        heart = fields[n_eye:] @ centring
        heart *= np.sqrt(count) / np.linalg.norm(heart, axis=1, keepdims=True)
        sums.heart[:count, : len(heart)] = WORTH * heart.T * 0.3 ** np.arange(1, len(heart) + 1)
        sums.heart[len(scale) :], sums.times[2] = WORTH * np.eye(sums.heart.shape[1]), WORTH
    return sums


def _with_old_heart(old: Entries, renewed: Parameters, fields: Floats) -> Tracking:
    """The old components, filters and levels carry over as they are, but for their unit."""
    tracking, scale = renewed.tracking, renewed.background.scale
    heart, count = slice(tracking.n_eye, len(tracking.patterns)), fields.shape[1]
    levels = np.array(
        [old[f"tracking/resting_{part}"][heart, 0] for part in ("power", "fast_power")]
    )
    units, thresholds = np.sqrt(levels[0])[:, None], old["tracking/thresholds"][heart, 1]
    patterns, weights, resting, readout = (
        part.copy()
        for part in (tracking.patterns, tracking.weights, tracking.resting, tracking.readout)
    )
    patterns[heart, :count] = fields[heart] * units
    patterns[heart] -= np.outer(patterns[heart] @ tracking.reference, tracking.reference)
    weights[heart] = old["artifact/weights"][heart] * scale / units
    resting[:, heart] = np.minimum(
        levels / levels[0] * thresholds / tracking.thresholds[heart], NEVER
    )
    readout[2:, heart] = np.diag(units[:, 0])
    response = old["tracking/ecg_response"][: len(units)] * scale[-1] / units
    parts = {"patterns": patterns, "weights": weights, "resting": resting, "readout": readout}
    return replace(tracking, **parts, ecg_response=response)
