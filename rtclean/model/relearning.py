"""The estimator's entries for a model of formats 1 to 3, which had no network.

Its patterns and its background become the sums that would have given them, and the filters follow
from those as from any. The heart's filters, and any fixed filter, stay as they are.
"""

import copy
from dataclasses import replace

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask
from rtclean.cleaning.artifact import Background, Layout, NoiseSums, Sums, Tracking
from rtclean.cleaning.freezing import assumed_background, with_leads
from rtclean.cleaning.learning import first_sums, readout, updated
from rtclean.estimator.constants import NEVER
from rtclean.estimator.heart import THRESHOLD, HeartFilters, HeartSums
from rtclean.estimator.network import ANY, N_EYE
from rtclean.estimator.patterns import KINDS, EyeSums, first_eye_sums
from rtclean.estimator.prior import CORTEX_SHARE, Prior, blind_prior, common_mode, make_prior
from rtclean.model import schema
from rtclean.model.archive import Entries

PARTS = "fields", "noise", "power", "residual_power", "null_space"
WORTH = 30.0  # s of data that the old background stands for
EYE_WORTH = 0.2, 6.0  # s of events that an old pattern stands for: a faint one, and a clear one
EYE_POWERS = 3.0, 1.0, 0.1  # of each direction, within its events
HEART_POWER = 1.5  # of each of its components, over the background's: the eyes' filters null them


def from_2(old: Entries) -> Entries:
    """The keys that format 3 adds to a model of format 2."""
    scale, count = old["artifact/spread"], len(old["artifact/sensors"])
    if "background/fields" in old:
        background = Background(scale[:count], *(old[f"background/{part}"] for part in PARTS))
        background = with_leads(background, scale)
    else:
        background = assumed_background(old["artifact/precision"], scale, old["artifact/patterns"])
    if old["method"] not in ("adaptive", "linear"):
        unlearnt: Entries = {"artifact/prior": None, "artifact/sums": None}
        return schema.entries_of(background, schema.BACKGROUND) | unlearnt

    layout, fields = _layout(old, background), old["artifact/patterns"].T / scale[:count]
    n_eye = int(old["artifact/readout"][:2].any(axis=0).sum())
    eyes, heart = fields[:n_eye], fields[n_eye:][: layout.n_heart]
    prior = _prior(
        old, eyes, heart, np.array(old["ch_types"])[old["artifact/sensors"]] == "eeg", layout
    )
    rows = np.eye(len(scale), count)  # as the sensors predict them
    if len(predictor := old.get("tracking/eog_predictor", ())):
        eog = slice(count, count + len(predictor))
        rows[eog] = predictor * scale[:count] / scale[eog, None]
    sums = _sums_of_2(prior, layout, background, rows, eyes, heart)
    eyes = eyes @ rows.T
    if len(resistance := old.get("estimates/resistance", ())):
        eog = slice(count, count + len(resistance))
        eyes[:, eog] = resistance[:, :n_eye].T / scale[eog]
    notes = " ".join(old["notes"])  # only they tell which directions the calibration showed
    are_seen = [
        "eyes stand in" not in notes,
        "stand in" not in notes and "help: sideways" not in notes,
    ]
    eye_sums = _eye_sums(prior, layout, sums.noise, eyes, heart, np.array(are_seen))
    sums = replace(sums, eyes=eye_sums)
    entries = schema.entries_of(prior, schema.PRIOR)
    if "artifact/tracking" not in old:
        background, tracking = _tracking(prior, sums, layout, _heart_of_2(old, n_eye, heart, scale))
        entries |= schema.entries_of(tracking, schema.TRACKING)
    entries |= schema.entries_of(sums, schema.SUMS)
    return entries | schema.entries_of(background, schema.BACKGROUND)


def from_3(old: Entries) -> Entries:
    """The keys that format 4 adds to a model of format 3."""
    if "artifact/sums" in old:
        return {}
    prior = Prior(**schema.fields_from(old, schema.PRIOR))
    layout = _layout(old, Background(**schema.fields_from(old, schema.BACKGROUND)))
    count, n_eye, seconds = len(prior.groups), len(prior.templates), old["sums/times"]
    entries: Entries = {"sums/seconds": seconds[:2]}
    noise = NoiseSums(**schema.fields_from(old | entries, schema.NOISE_SUMS))
    beats = old["sums/heart"], old["sums/resting"][:, N_EYE:], old["sums/patterns"][N_EYE:]
    heart = HeartSums(seconds[2:], *beats)

    # Only the fields in SI units have the common mode, and only the others the EOG's rows.
    fields = old["artifact/patterns"].T[: n_eye + layout.n_heart] / layout.scale[:count]
    centred = fields - np.outer(fields @ prior.reference, prior.reference)
    patterns = old.get("sources/patterns", old["sums/patterns"][:n_eye]).copy()
    lengths = np.linalg.norm([patterns[:, :count], centred[: len(patterns)]], axis=2, keepdims=True)
    patterns[:, :count] = fields[: len(patterns)] * lengths[0] / (lengths[1] + 1 / NEVER**2)
    are_seen = old["sums/evidence"][:2, 0] > 0.25
    eyes = _eye_sums(prior, layout, noise, patterns[:n_eye], patterns[n_eye:, :count], are_seen)
    if "artifact/tracking" not in old:
        known = old["sources/weights"][n_eye:], old["sources/resting"][:, n_eye:]
        filters = HeartFilters(patterns[n_eye:], *known, old["sources/ecg_response"])
        sums = Sums(eyes, heart, noise, old["sums/powers"])
        entries |= schema.entries_of(_tracking(prior, sums, layout, filters)[1], schema.TRACKING)
    entries |= schema.entries_of(eyes, schema.EYE_SUMS)
    return entries | schema.entries_of(heart, schema.HEART_SUMS)


def _layout(old: Entries, background: Background) -> Layout:
    kinds = np.array(old["ch_types"])[np.append(old["artifact/sensors"], old["artifact/leads"])]
    n_heart = sum(name.startswith("heart") for name in old["artifact/current_names"])
    return Layout(background.scale, background.null_space, kinds[-1] == "ecg", n_heart)


def _eye_sums(
    prior: Prior, layout: Layout, noise: NoiseSums, patterns: Floats, heart: Floats, are_seen: Mask
) -> EyeSums:
    """The common mode was never measured, and is given the power of all the rest."""
    count, n_rows = len(prior.groups), len(layout.scale) - layout.has_ecg
    sums, patterns = first_eye_sums(prior, n_rows), patterns[:, :n_rows]
    sums.size[:], slow = np.exp(noise.sizes[0]), noise.covariances[0, :n_rows, :n_rows]
    sums.covariances[ANY], sums.seconds[ANY] = count * slow, noise.times[1]
    common = count * slow[:count, :count].trace() * np.outer(prior.reference, prior.reference)
    sums.covariances[ANY, :count, :count] += common
    heart = heart / (np.linalg.norm(heart, axis=1, keepdims=True) + 1 / NEVER)
    beats = HEART_POWER * count * slow[:count, :count].trace() * heart.T @ heart
    sums.covariances[ANY, :count, :count] += beats
    for k, pattern in enumerate(patterns):
        if length := np.linalg.norm(pattern[:count]):
            sums.patterns[k] = sums.weights[k] = pattern = pattern / length
            sums.seconds[KINDS[k]] = EYE_WORTH[int(are_seen[KINDS[k]])]
            worth = count * EYE_POWERS[k] * sums.seconds[KINDS[k]]
            sums.covariances[KINDS[k]] += worth * np.outer(pattern, pattern)
    if patterns.any():
        sums.weights[:] = np.linalg.pinv(sums.patterns).T
    return sums


def _tracking(
    prior: Prior, sums: Sums, layout: Layout, heart: HeartFilters
) -> tuple[Background, Tracking]:
    """The old patterns have had their F-step. The `sums` stay as they are."""
    own = copy.deepcopy(sums)
    for _ in range(3):
        _, background, tracking = updated(replace(prior, cortex_share=0.0), own, layout)
    tracking = replace(tracking, heart=heart)
    fields = tracking.stacked("fields")[:, : len(prior.groups)]
    return background, replace(tracking, readout=readout(prior, fields, layout))


def _prior(old: Entries, eyes: Floats, heart: Floats, is_eeg: Mask, layout: Layout) -> Prior:
    """Formats 1 and 2 do not hold the eyes' physics."""
    if "cortex" in old:
        return blind_prior(eyes[0], layout.null_space)
    null_space, reference = layout.null_space, common_mode(is_eeg, layout.null_space)
    cortex = old["cortex/lead_field"] / layout.scale[: len(is_eeg), None]
    cortex, points = cortex - null_space @ (null_space.T @ cortex), old["sites/points"]
    is_frontal = (points[:, 1] > 0.05).repeat(cortex.shape[1] // len(points))
    groups = np.unique(is_eeg, return_inverse=True)[1]
    frontal = cortex[:, is_frontal | ~is_frontal.any()]
    eyes, heart = (part - np.outer(part @ reference, reference) for part in (eyes, heart))
    return replace(
        prior_of_patterns(eyes, cortex, frontal, groups, reference),
        gaze=old["artifact/readout"][:2, : len(eyes)] @ np.linalg.pinv(eyes.T),
        chest=float(np.linalg.norm(heart, axis=1).mean() if len(heart) else 1.0),
    )


def prior_of_patterns(
    patterns: Floats, cortex: Floats, frontal: Floats, groups: Indices, reference: Floats
) -> Prior:
    """A prior from the learnt eye `patterns`, for a model with no physical one.

    `cortex` and `frontal` are lead fields (n_sensors, n). The currents have no readout.
    """
    centring = np.eye(len(groups)) - np.outer(reference, reference)

    def covariance(field: Floats) -> Floats:
        sizes = np.linalg.norm(field := centring @ field, axis=0)
        field /= np.maximum(sizes, 1e-3 * sizes.max())
        return field @ field.T / np.sum(field**2)

    templates = patterns @ centring
    gains = centring * np.abs(templates).sum(axis=0)
    scattered = gains @ gains.T / np.sum(gains**2)
    covariances = covariance(cortex), covariance(frontal), covariance(patterns.T), scattered
    gaze = np.zeros((2, len(groups)))
    return make_prior(groups, templates, *covariances, reference, gaze, 1.0, CORTEX_SHARE)


def _sums_of_2(
    prior: Prior, layout: Layout, known: Background, rows: Floats, eyes: Floats, heart: Floats
) -> Sums:
    """The noise and heart statistics. `rows` predicts all rows from the sensors."""
    sums, scale, count = first_sums(prior, layout), layout.scale, len(prior.groups)
    centring, noise = np.eye(count) - np.outer(prior.reference, prior.reference), sums.noise
    fields, lacking = np.vstack([eyes, heart]), layout.null_space @ layout.null_space.T
    for band in range(2):  # its fields hold eyes and heart, with room to spare
        own = known.fields[band, :count]
        total = own @ own.T + np.diag(known.noise[band, :count])
        total -= fields.T @ np.linalg.pinv(fields @ np.linalg.solve(total, fields.T)) @ fields
        total -= lacking @ total @ lacking
        total *= known.power[band, :count].sum() / np.trace(total)
        mixing = np.vstack([centring, rows[count:]])
        total = mixing @ total @ mixing.T + np.diag(np.arange(len(scale)) >= count) * 0.05
        size = np.trace(total[:count, :count]) / count
        noise.covariances[band], noise.sizes[band] = WORTH * total / (size * count), np.log(size)
        noise.residuals[band] = np.log(known.residual_power[band].clip(max=4) / size)
    noise.times[:] = WORTH
    if layout.has_ecg:
        noise.covariances[:, -1, -1] = WORTH * 25 / np.exp(noise.sizes) / count
    elif len(heart):  # nothing can teach it again, so it is kept as three steady regressions
        heart, moments = (
            heart / np.linalg.norm(heart @ centring, axis=1)[:, None],
            sums.heart.moments,
        )
        sizes = WORTH * np.sqrt(count) * 0.3 ** np.arange(1, len(heart) + 1)
        moments[:count, : len(heart)], sums.heart.seconds[:] = sizes * heart.T, WORTH
        moments[len(scale) :] = WORTH * np.eye(moments.shape[1])
    return sums


def _heart_of_2(old: Entries, n_eye: int, fields: Floats, scale: Floats) -> HeartFilters:
    """The old components, filters and levels carry over as they are, but for their unit."""
    own = slice(n_eye, n_eye + len(fields))
    levels = np.array([old[f"tracking/resting_{part}"][own, 0] for part in ("power", "fast_power")])
    units, thresholds = np.sqrt(levels[0])[:, None], old["tracking/thresholds"][own, 1]
    return HeartFilters(
        patterns=np.pad(fields * units, [(0, 0), (0, len(scale) - fields.shape[1])]),
        weights=old["artifact/weights"][own] * scale / units,
        resting=np.minimum(levels / levels[0] * thresholds / THRESHOLD, NEVER),
        response=old["tracking/ecg_response"][: len(units)] * scale[-1] / units,
    )
