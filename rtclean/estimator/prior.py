"""What physics expects of eyes and cortex, before any sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtclean.base.arrays import Floats, Indices, Mask

#: The weight of the fields with no boundary. Real orbits let the current out to the forehead, which
#: the template's closed skull does not; magnetic fields depend on the volume currents far more.
UNBOUNDED_EEG, UNBOUNDED_MEG = 0.8, 0.1
FORWARD = 0.3  # how far the dipole of a blink leans toward the nose
#: The eyes' depth is the least certain part of the head. These are the power that is allowed for
#: of a blink's change with it, and the amplitude by which real saccades are deeper than a dipole's.
DEPTH_DOUBT, DEEPER = 0.05, 0.18
SENSORS_EACH = 2  # that each direction of the eyes needs, and the brain too
N_AXES = 24  # of a covariance that physics gives: beyond them it has little but its floor
BRAIN_NOISE = 0.02  # the sensors' own power, beside that of the cortex
CORTEX_SHARE = 0.04  # of a measured eye pattern's power: the brain activity that follows the eyes


@dataclass(frozen=True, eq=False)
class Physics:
    """Lead fields (n_sensors, 3 * n_positions) of dipoles along x, y and z.

    No one head model fits everyone, so the eyes' come in two: with the template's skull and skin,
    and with no boundary.
    """

    rigid: tuple[Floats, Floats]  # at the left and the right eye
    scattered: tuple[Floats, Floats]  # about them: lids, muscles, and eyes that sit elsewhere
    cortex: Floats  # (n_sensors, n_sites, n_axes): all that it could show, however it is folded
    frontal: Floats  # (n_sensors, n_patches) of the cortex that most resembles the eyes
    heart: Floats
    floats: Mask  # the sensors that share a reference which is not known


@dataclass(frozen=True, eq=False)
class Prior:
    """What physics expects of the sensors, in units of `Background.scale`.

    EEG and MEG are each a *group*. The covariances have a trace of one.
    """

    groups: Indices  # (n_sensors,)
    templates: Floats  # (n_eye, n_sensors): blinks, saccades, and a blink's change with its depth
    cortex: Floats  # (n_sensors, n_sensors) under a uniformly active cortex
    rigid: Floats  # the same for dipoles at the eyes' centres
    scattered: Floats  # the same for dipoles about them: lids, muscles, eyes that sit elsewhere
    precisions: Floats  # (2, n_sensors, n_sensors) as in `Tracking`
    reference: Floats  # (n_sensors,) as in `Tracking`
    gaze: Floats  # (2, n_sensors): the eye currents in A·m, from a field; zero if unknown
    chest: float  # the length of the field of 1 A·m at the heart; zero if unknown
    cortex_share: float  # of the power of a measured eye pattern; zero if it cannot be told
    frontal_cost: float  # the share of that cortex's field that passes the blink's filter

    @cached_property
    def frontal(self) -> Floats:
        """The covariance of that name which `make_prior` was given."""
        count, brain = len(self.groups), np.linalg.inv(self.precisions[1])
        noise = BRAIN_NOISE * np.eye(count)
        return (brain - noise) / count - self.cortex - np.outer(self.reference, self.reference)

    @cached_property
    def axes(self) -> tuple[Floats, Floats]:
        """The reference, two templates, and the main axes of both `precisions`; and their weights.

        Each x' P x is about `weights[0] * x @ x + weights[3:] @ (axes[3:] @ x) ** 2`,
        which costs sensors × axes, and not sensors².
        """
        count = min(N_AXES, len(self.groups) - 1)
        axes = np.zeros((3 + 2 * count, len(self.groups)), np.float32)
        axes[0], axes[1 : 1 + len(self.templates[:2])] = self.reference, self.templates[:2]
        weights = np.zeros((2, len(axes)))
        for k, (values, vectors) in enumerate(map(np.linalg.eigh, self.precisions)):
            own, weights[k, 0] = slice(3 + k * count, 3 + (k + 1) * count), values[count:].mean()
            axes[own], weights[k, own] = vectors.T[:count], values[:count] - weights[k, 0]
        return axes, weights


def physical_prior(physics: Physics, is_eeg: Mask, scale: Floats, null_space: Floats) -> Prior:
    """The prior for sensors in units of `scale` that lack the `null_space`."""
    reference = common_mode(physics.floats, null_space)
    groups = np.unique(is_eeg, return_inverse=True)[1]

    def confined(field: Floats) -> Floats:
        field = field - null_space @ (null_space.T @ field)
        return field - np.outer(reference, reference @ field)

    def seen(field: Floats) -> Floats:
        return confined(field / scale[:, None])

    def balanced(field: Floats) -> Floats:
        """Of unit length, and as strong on a sensor of one group as on one of the other."""
        powers = np.bincount(groups, np.sum(field**2, axis=1)) / np.bincount(groups)
        return field / np.sqrt(len(groups) * powers[groups, None] + 1e-300)

    def covariance(field: Floats) -> Floats:
        return (field := balanced(field)) @ field.T

    share = np.where(is_eeg, UNBOUNDED_EEG, UNBOUNDED_MEG)[:, None]
    first, second = np.sqrt([1 - share, share])
    rigid, scattered = (
        covariance(np.hstack([first * balanced(seen(a)), second * balanced(seen(b))]))
        for a, b in (physics.rigid, physics.scattered)
    )
    bounded, unbounded = (seen(field[:, :3] + field[:, 3:]) for field in physics.rigid)
    right, forward, up = ((1 - share) * balanced(bounded) + share * balanced(unbounded)).T
    blink = up + FORWARD * forward
    lids, eyeballs = (balanced(confined(_nearer(field, groups)))[:, 0] for field in (blink, right))
    rigid += DEPTH_DOUBT * np.outer(lids, lids)
    templates = np.array([blink, right - DEEPER * np.linalg.norm(right) * eyeballs, lids])
    rank = len(groups) - null_space.shape[1]
    templates = templates[: max(1, rank // SENSORS_EACH - 1)]
    # Every site is made as visible as every other: deep ones need care too.
    sites = seen(physics.cortex.reshape(len(scale), -1))
    sizes = np.linalg.norm(sites.reshape(physics.cortex.shape), axis=(0, 2))
    cortex = covariance(sites / sizes.clip(1e-3 * sizes.max()).repeat(physics.cortex.shape[2]))
    gaze = np.linalg.pinv(bounded[:, [0, 2]])
    chest = float(np.linalg.norm(seen(physics.heart), axis=0).mean())
    covariances = cortex, covariance(seen(physics.frontal)), rigid, scattered
    return make_prior(groups, templates, *covariances, reference, gaze, chest, CORTEX_SHARE)


def _nearer(field: Floats, groups: Indices) -> Floats:
    """(n_sensors, 1): how a field's shape changes as its source comes nearer. Its peaks grow."""
    change = np.zeros(len(field))
    for rows in (groups == group for group in np.unique(groups)):
        peaks, own = field[rows] - np.median(field[rows]), field[rows]
        peaks *= np.abs(peaks)
        change[rows] = peaks - own * (own @ peaks) / (own @ own + 1e-30)
    return change[:, None]


def make_prior(
    groups: Indices,
    templates: Floats,
    cortex: Floats,
    frontal: Floats,
    rigid: Floats,
    scattered: Floats,
    reference: Floats,
    gaze: Floats,
    chest: float,
    cortex_share: float,
) -> Prior:
    """`frontal` is the covariance under the cortex near the eyes, which is their main rival."""
    templates = templates / (np.linalg.norm(templates, axis=1, keepdims=True) + 1e-30)
    count, blink, free = len(groups), templates[0], np.outer(reference, reference)
    eyes = templates.T * [1, 0.3, 0][: len(templates)] @ templates + 0.3 * rigid + 0.1 * scattered
    eyes = eyes * (groups == groups[:, None]) + 0.05 * cortex + free
    eyes += np.diag(0.02 * blink**2 + 0.005 / count)
    brain = cortex + frontal + BRAIN_NOISE * np.eye(count) / count + free
    # With equal determinants, neither is favoured for being narrow.
    volume = np.exp((np.linalg.slogdet(eyes)[1] - np.linalg.slogdet(brain)[1]) / count)
    precisions = np.array([volume * np.linalg.inv(eyes), np.linalg.inv(brain)]) / count
    matched = precisions[1] @ blink
    cost = float(np.sqrt(matched @ frontal @ matched) / max(matched @ blink, 1e-30))
    covariances = cortex, rigid, scattered, precisions
    return Prior(groups, templates, *covariances, reference, gaze, chest, cortex_share, cost)


def blind_prior(blink: Floats, null_space: Floats) -> Prior:
    """The prior for unknown positions, from a blink's pattern, which is zero at first.

    With no physics to tell them apart, brain activity that follows a blink goes with it, as in ICA.
    """
    reference = common_mode(np.ones(len(blink), bool), null_space)
    anywhere = np.eye(len(blink)) - null_space @ null_space.T
    anywhere -= np.outer(anywhere @ reference, anywhere @ reference)
    templates = (anywhere @ blink)[None]
    anywhere /= np.trace(anywhere)
    groups, gaze = np.zeros(len(blink), np.int64), np.zeros((2, len(blink)))
    covariances = anywhere, 0 * anywhere, anywhere, anywhere  # no field is known to be broad
    return make_prior(groups, templates, *covariances, reference, gaze, 0.0, 0.0)


def common_mode(is_eeg: Mask, null_space: Floats) -> Floats:
    """What a change of reference adds to the sensors, at unit length; zeros if there is no EEG."""
    ones = is_eeg / np.sqrt(max(is_eeg.sum(), 1))
    confined = ones - null_space @ (null_space.T @ ones)
    return confined / length if (length := np.linalg.norm(confined)) > 0.1 else ones


def members(prior: Prior) -> list[Indices]:
    """The sensors of each group."""
    return [np.flatnonzero(prior.groups == group) for group in range(prior.groups.max() + 1)]
