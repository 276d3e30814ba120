"""The standard decoders, and any decoder's scores on trials that it was not trained on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import mne
import numpy as np

from rtclean.base.arrays import Floats
from rtclean.decoding.areas import Area
from rtclean.decoding.folds import Folds
from rtclean.errors import RtcleanError

N_BINS = 16  # means that an evoked response is cut into
PENALTIES = np.logspace(-3, 2, 11)  # for each feature; the training trials choose one
N_PATTERNS, SHRINKAGE = 4, 0.05  # of CSP


class Standard(NamedTuple):
    """What is usual for one kind of response."""

    description: str
    window: tuple[float, float]  # s from the marker
    band: tuple[float, float]  # Hz


STANDARDS = {
    "evoked": Standard("ridge LDA on each channel's time course", (0.0, 0.8), (0.5, 20.0)),
    "power": Standard("CSP and LDA", (0.5, 3.5), (8.0, 30.0)),
}


def bin_means(trials: Floats, n_bins: int = N_BINS) -> Floats:
    """Reduce trials (n_trials, ..., n_times) to one row each, of means over equal bins."""
    parts = np.array_split(trials, min(n_bins, trials.shape[-1]), axis=-1)
    return np.stack([part.mean(axis=-1) for part in parts], axis=-1).reshape(len(trials), -1)


def standard_decoder(response: str, n_channels: int) -> Any:
    """A scikit-learn pipeline for trials (n_trials, n_channels, n_times)."""
    # scikit-learn takes a second to load, and the reports use this file without it.
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import RidgeClassifierCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, StandardScaler

    if response == "power":
        patterns = mne.decoding.CSP(min(N_PATTERNS, n_channels), reg=SHRINKAGE, rank="full")
        return make_pipeline(patterns, LinearDiscriminantAnalysis("lsqr", "auto"))
    ridge = RidgeClassifierCV(n_channels * N_BINS * PENALTIES)
    return make_pipeline(FunctionTransformer(bin_means), StandardScaler(), ridge)


def check_pipeline(pipeline: Any) -> None:
    """Refuse what is no scikit-learn classifier with graded outputs."""
    methods = {name for name in ("decision_function", "predict_proba") if hasattr(pipeline, name)}
    if isinstance(pipeline, type) or not (methods and hasattr(pipeline, "get_params")):
        raise RtcleanError(
            f"`pipeline` is {pipeline!r:.60}. Give an instance of a scikit-learn classifier or "
            "pipeline that has decision_function or predict_proba."
        )


class Trained:
    """A copy of a decoder for each fold, fitted to the trials outside it."""

    def __init__(self, decoder: Any, trials: Floats, folds: Folds) -> None:
        from sklearn.base import clone

        self._folds = folds
        with _blamed(trials):
            self._fitted = [clone(decoder).fit(trials[fit], folds.labels[fit]) for fit, _ in folds]

    def area(self, trials: Floats) -> Area:
        """The AUC on the training trials' held-out folds, or on another version of those trials."""
        scores = np.zeros((len(trials), self._folds.labels.max() + 1))
        with _blamed(trials):
            for fitted, (_, held) in zip(self._fitted, self._folds, strict=True):
                score = getattr(fitted, "decision_function", None) or fitted.predict_proba
                found = np.asarray(score(trials[held]))
                scores[held] = np.outer(found, [-1, 1]) if found.ndim == 1 else found
            if np.isnan(scores).any():
                raise ValueError("some of its scores are NaN")
        return Area.of(scores, self._folds)


@contextmanager
def _blamed(trials: Floats) -> Iterator[None]:
    try:
        with mne.use_log_level("error"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # a user's pipeline may raise anything
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise RtcleanError(
            f"The decoder failed: {cause}. It must take an array of trials, channels and times, "
            f"here {trials.shape}. If it wants a row for each trial, begin it with "
            "mne.decoding.Vectorizer()."
        ) from error
