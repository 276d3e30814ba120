"""Is a calibration good? Judged by further models, on blinks that those have not seen."""

import warnings
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.calibration import calibrate
from rtclean.errors import RtcleanError
from rtclean.live.health.verdict import FEWEST_BLINKS, MOST_LEFT, watch
from rtclean.model import Model

N_FOLDS = 3
LONGEST_TEST = 120.0  # s
LONGEST_FOLDED = 300.0  # s: of a longer recording, only the end is tried
AROUND = 1.5  # s before and after a blink that are held out with it
SETTINGS = (
    *("method", "remove", "strength", "weights", "remove_heart", "forward", "eyes", "heart"),
    *("extra_dipoles", "bipolar_eog"),
)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Samples with the model's channels."""

    raw: Floats
    clean: Floats
    start: float  # s
    method: str


@dataclass(frozen=True, eq=False)
class Judgement:
    """`trial` is a text if nothing could be held out."""

    is_good: bool
    text: str
    trial: HeldOut | str


def judge(model: Model, recording: Any, settings: dict[str, Any]) -> Judgement:
    """`settings` are those that `calibrate` was given."""
    trial = _held_out(model, recording, settings)
    return Judgement(*_verdict(model, trial), trial)


def _held_out(model: Model, recording: Any, settings: dict[str, Any]) -> HeldOut | str:
    if not isinstance(recording, mne.io.BaseRaw):
        return "Nothing was held out: that needs a continuous recording."
    kept = {name: settings[name] for name in SETTINGS if name in settings}
    if model.method in ("adaptive", "linear"):  # whose cleaning does not depend on the mesh
        kept["n_dipoles"] = 324
    end = recording.times[-1]
    cut = end - min(end / N_FOLDS, LONGEST_TEST)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if end <= LONGEST_FOLDED:
                data = recording.get_data(verbose="warning")
                blinks = np.array([e.time for e in watch(model, data)[0] if e.kind == "blink"])
                n_last = np.sum(blinks > cut + AROUND)
                if min(n_last, len(blinks) - n_last) <= FEWEST_BLINKS <= len(blinks):
                    return _in_turn(recording, data, blinks, kept)
            second = calibrate(recording.copy().crop(0, cut), **kept)
            data = recording.get_data(tmin=cut, verbose="warning")
            method = "A second model was fitted without the end of the recording, and cleans it."
            return HeldOut(data, second.cleaner().process(data), cut, method)
    except RtcleanError as error:
        return f"Nothing could be held out. {error}"


def _in_turn(recording: Any, data: Floats, blinks: Floats, settings: dict[str, Any]) -> HeldOut:
    """With few blinks, or all in one part, each must serve both to fit and to test."""
    borders = np.concatenate([[0], (blinks[1:] + blinks[:-1]) / 2, [np.inf]])
    starts = np.maximum(blinks - AROUND, borders[:-1])
    stops = np.minimum(np.minimum(blinks + AROUND, borders[1:]), recording.times[-1])
    folds, clean = np.searchsorted(borders[1:], recording.times) % N_FOLDS, np.empty_like(data)
    for fold in range(N_FOLDS):
        rest, held = recording.copy(), slice(fold, None, N_FOLDS)
        rest.annotations.append(rest.first_time + starts[held], (stops - starts)[held], "BAD_test")
        cleaned = calibrate(rest, **settings).cleaner().process(data)
        clean[:, folds == fold] = cleaned[:, folds == fold]
    return HeldOut(data, clean, 0.0, "Each blink is cleaned by a model that was fitted without it.")


def _verdict(model: Model, trial: HeldOut | str) -> tuple[bool, str]:
    if any("template's eyes stand in" in note for note in model.notes):
        return False, "Not good enough: it saw too few eye movements. Record again, with blinks."
    if model.estimates and not model.estimates.converged:
        return False, "Doubtful: the fit has not converged. Raise `gamma0`, or record for longer."
    if isinstance(trial, str):
        return False, f"Untested. {trial}"
    residual = watch(model, trial.raw, trial.clean)[1]
    if residual.share is None and not residual.exceeds(MOST_LEFT):
        return False, f"Untested, by the held-out data: {residual}"
    amount = "Much" if residual.share is None else f"{residual.share:.0%}"
    measure = f"{amount} of a blink remains in held-out data, the brain's own response included."
    if residual.exceeds(MOST_LEFT):
        return False, f"Not good enough: {measure} Check the frontal sensors and their names."
    return True, f"Good: {measure}"
