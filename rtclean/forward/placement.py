"""Fit the template head to a recording's digitised points."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from rtclean.base.arrays import Floats
from rtclean.base.channels import is_located
from rtclean.errors import RtcleanError
from rtclean.forward import template
from rtclean.io.wiring import bipolar_names, derivations

FIDUCIALS = {
    FIFF.FIFFV_POINT_LPA: "lpa",
    FIFF.FIFFV_POINT_NASION: "nasion",
    FIFF.FIFFV_POINT_RPA: "rpa",
}
PLAUSIBLE_SCALES = 0.5, 1.6  # from a newborn to well past any adult
ENOUGH_POINTS = 12  # for the scalp's shape to add anything to the landmarks
OUTLIER = 0.02  # m off the scalp: hair, or a slip of the stylus
MISPLACED = 0.035  # m, the median miss of the named points
ROUNDS = 15


@dataclass(frozen=True, eq=False)
class Placement:
    """Rotation, uniform scale and shift from the template to a recording's head frame.

    The scale is uniform so that one boundary-element solution serves every head.
    """

    rotation: Floats
    scale: float
    shift: Floats

    def to_head(self, points: Floats) -> Floats:
        """Where the template's points lie in the recording."""
        return self.scale * points @ self.rotation.T + self.shift

    def to_template(self, points: Floats) -> Floats:
        """Where the recording's points lie in the template."""
        return (points - self.shift) @ self.rotation / self.scale


def place_template(info: mne.Info) -> Placement:
    """Match fiducials and 10-05 electrodes by name, then draw the scalp to all other points."""
    digitised = [point for point in info["dig"] or [] if np.isfinite(point["r"]).all()]
    channels = (info["chs"][i] for i in mne.pick_types(info, eeg=True))
    wired, pairs = derivations(info), bipolar_names(info)
    electrodes = {
        wired[ch["ch_name"]].electrode: ch["loc"][:3]
        for ch in channels
        if is_located(ch["loc"]) and ch["ch_name"] not in pairs
    }
    named = {name: place for name, place in electrodes.items() if name in template.landmarks()}
    named = named if 2 * len(named) > len(electrodes) else {}  # BioSemi's C1 is not the 10-05 one
    loose = [place for name, place in electrodes.items() if name not in named]
    for point in digitised:
        if point["kind"] == FIFF.FIFFV_POINT_EXTRA:
            loose.append(point["r"])
        elif point["kind"] == FIFF.FIFFV_POINT_CARDINAL and point["ident"] in FIDUCIALS:
            named[FIDUCIALS[point["ident"]]] = point["r"]

    sources = np.array([template.landmarks()[name] for name in named]).reshape(-1, 3)
    targets = np.array(list(named.values()), float).reshape(-1, 3)
    anchored = len(named) >= 3 and np.linalg.matrix_rank(targets - targets[0], rtol=0.05) >= 2
    placement = _align(sources, targets) if anchored else Placement(np.eye(3), 1.0, np.zeros(3))
    _check_size(placement.scale)
    if (
        anchored
        and np.median(np.linalg.norm(placement.to_head(sources) - targets, axis=1)) > MISPLACED
    ):
        raise RtcleanError(
            "The electrodes are not where their names say, however the head is turned. Check the "
            "order of the positions, and that they are not mirrored."
        )
    if len(loose) < ENOUGH_POINTS:
        return placement

    points = np.array(loose, float)
    _check_size(float(np.ptp(points, axis=0).max() / np.ptp(template.scalp().points[:, 0])))
    for _ in range(ROUNDS):
        seen = placement.to_template(points)
        feet = template.scalp().nearest(seen)
        misses = np.linalg.norm(feet - seen, axis=1)
        kept = misses <= max(OUTLIER, 2 * np.median(misses))
        placement = _align(np.vstack([sources, feet[kept]]), np.vstack([targets, points[kept]]))
    return placement


def _align(sources: Floats, targets: Floats) -> Placement:
    """The least-squares similarity transform between paired points."""
    source_centre, target_centre = sources.mean(axis=0), targets.mean(axis=0)
    sources, targets = sources - source_centre, targets - target_centre
    rotation = Rotation.align_vectors(targets, sources)[0].as_matrix()
    scale = float(np.linalg.norm(targets) / np.linalg.norm(sources))
    return Placement(rotation, scale, target_centre - scale * rotation @ source_centre)


def _check_size(scale: float) -> None:
    if not PLAUSIBLE_SCALES[0] <= scale <= PLAUSIBLE_SCALES[1]:
        raise RtcleanError(
            f"The digitised positions describe a head {scale:.3g} times an adult's size. "
            "Give them in metres, or remove them to use the standard positions."
        )
