"""Calibrate again and again on one set of sensors, whose head is built once."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import mne
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from rtclean.base.arrays import Floats
from rtclean.base.channels import listing, locate
from rtclean.calibration import fitting, unplaced
from rtclean.calibration.bayes import CortexPrior
from rtclean.calibration.facing import face_forward
from rtclean.calibration.geometry import Geometry, build_head
from rtclean.calibration.preparing import Prepared, describe, screen_data
from rtclean.calibration.procedure import assemble
from rtclean.calibration.request import Request
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.errors import RtcleanError, RtcleanWarning
from rtclean.forward.template import CORTEX_SIZES
from rtclean.learning.lineage import check_refittable
from rtclean.model import Model
from rtclean.screening.sensors import is_placed

SHORTEST = 3.0  # s
LIKE_A_BLINK = 0.75  # cosine with the template's
KEPT_HEADS = 3  # one for each set of usable sensors


@dataclass(frozen=True, eq=False)
class Candidate:
    """A filter that can be tried. Only if it wins is the cortex fitted."""

    artifact: ArtifactFilter
    n_times: int
    knows_blinks: bool
    complete: Callable[[], Model]


class Refitter:
    """Its models have the method and the cortex of `like`, and remove what that does."""

    def __init__(self, info: mne.Info, like: Model | None, remove: Sequence[str] = ()) -> None:
        self.info, self._like = info.copy(), like
        self._heads: dict[bytes, partial[Geometry]] = {}
        self._request = partial(Request, remove=remove, shortest=SHORTEST)
        if not like:
            return
        check_refittable(like)
        self._request = partial(self._request, method=like.method, remove=like.artifact.remove)
        if any(name.startswith("heart") for name in like.current_names):
            self._request = partial(self._request, remove_heart=True)
        if like.cortex and not is_placed(info):
            raise RtcleanError(
                f"The places of {listing(info.ch_names, 3)} are not given, and a new fit would "
                "lose the model's head. Have their source give positions or 10-05 names."
            )
        if _has_own_cortex(like):  # which has no field for any other sensor
            names, sensors = info.ch_names, mne.pick_types(info, meg=True, eeg=True)
            known = locate([like.ch_names[i] for i in like.artifact.sensors], names)
            self.info["bads"] += [names[row] for row in sensors if row not in known]

    def fit(self, data: Floats, with_heart: bool = True) -> Candidate:
        """Raises `RtcleanError` if the data are not fit to learn from. Call it `quietly`."""
        request = self._request(recording=mne.io.RawArray(data, self.info))
        request = request if with_heart else replace(request, remove_heart=False)
        prepared = screen_data(describe(request))
        if not is_placed(prepared.info):
            fitted = unplaced.fit(prepared)
            return Candidate(fitted.artifact, data.shape[1], True, partial(assemble, fitted))
        learnt = fitting.learn(self._geometry(face_forward(prepared)))
        knows_blinks = learnt.eyes.learnt and _likeness(learnt) > LIKE_A_BLINK
        return Candidate(
            learnt.artifact, data.shape[1], knows_blinks, lambda: assemble(fitting.complete(learnt))
        )

    def _geometry(self, prepared: Prepared) -> Geometry:
        sensors = prepared.screened.sensors
        key = np.array([[i, *prepared.info["chs"][i]["loc"][:3]] for i in sensors]).tobytes()
        if not (head := self._heads.pop(key, None)):
            parts = vars(self._build(prepared)).items()
            head = partial(Geometry, **{name: part for name, part in parts if name != "prepared"})
        self._heads = dict([*self._heads.items(), (key, head)][-KEPT_HEADS:])
        return head(prepared=prepared)

    def _build(self, prepared: Prepared) -> Geometry:
        if not (like := self._like) or not (old := like.cortex):
            return build_head(prepared)
        size, is_own = len(shape := old.prior_shape), _has_own_cortex(like)
        request = replace(prepared.request, n_dipoles=2 * CORTEX_SIZES[0] if is_own else size)
        geometry = build_head(replace(prepared, request=request))
        places = old.smoothing_values, tuple(old.smoothing_places)
        cortex = replace(geometry.cortex, smoothing=sparse.csr_array(places, shape=(size, size)))
        if is_own:
            rows = locate(prepared.sensor_names, [like.ch_names[i] for i in like.artifact.sensors])
            field = old.lead_field[np.array(rows, int)].astype(float)
            cortex = replace(cortex, lead_field=field, sites=old.sites)
        prior = geometry.prior
        if np.ptp(shape):  # the activity that gives it back, by Eq. 8
            m0 = max(float(shape.max()), 1 + 1e-9)
            activity = np.sqrt((shape - 1).clip(1e-24) / (m0 - 1)) * (shape > 0)
            prior = CortexPrior(activity, m0, None, not shape.all(), False)
        return replace(geometry, cortex=cortex, prior=prior)


def _has_own_cortex(model: Model) -> bool:
    """Whether it came from the user's forward model."""
    if not model.cortex:
        return False
    sites = model.cortex.sites
    is_mesh = np.array_equal(sites.vertices, np.tile(np.arange(sites.sizes[0]), 2))
    return not (sites.subject == "fsaverage" and is_mesh and sites.sizes[0] in CORTEX_SIZES)


def _likeness(learnt: fitting.Learnt) -> float:
    """The cosine between its blink and the template's. A loose electrode can pass for one."""
    geometry, signals = learnt.geometry, learnt.geometry.prepared.screened.signals
    _, forward, up = geometry.scaled(geometry.organs.eye_physics.likeliest(signals.modalities)).T
    pair = signals.against_average(np.column_stack([learnt.fields[:, 0], up + forward / 2]))
    return float(abs(pair[:, 0] @ pair[:, 1]) / np.linalg.norm(pair, axis=0).prod())


@contextmanager
def quietly() -> Iterator[None]:
    """What a calibration would warn of stays in the model's notes. One thread repeats its sums."""
    with warnings.catch_warnings(), mne.use_log_level("error"), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore", RtcleanWarning)
        yield
