"""Match a model to the channels and the rate of the data that it is to clean."""

from collections.abc import Sequence

import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import listing, locate
from rtclean.cleaning.cleaner import Cleaner
from rtclean.cortex.inverse import CorticalFilter
from rtclean.cortex.regions import Regions, find_regions
from rtclean.cortex.standardising import usual_sizes
from rtclean.errors import RtcleanError, required
from rtclean.model.contents import Contents


def cleaner_for(
    model: Contents,
    ch_names: Sequence[str] | None,
    sfreq: float | None,
    allow_missing: bool = False,
    regions: Regions | None = None,
    standardise: bool = False,
) -> Cleaner:
    """See `Model.cleaner`."""
    if sfreq is not None and abs(sfreq / model.sfreq - 1) > limits.RATE_TOLERANCE:
        raise RtcleanError(
            f"The data's rate is {sfreq:g} Hz, and the model's is {model.sfreq:g} Hz. "
            "Calibrate on a recording made at the same rate."
        )
    names = model.ch_names if ch_names is None else list(ch_names)
    rows = _rows(model, names, len(model.artifact.sensors) // 4 if allow_missing else 0)
    weights = None
    if model.cortex or regions is not None or standardise:
        weights = cortical_weights(required(model.cortex), regions, standardise)
    return Cleaner(model.artifact, weights, model.sfreq, rows, len(names))


def cortical_weights(cortex: CorticalFilter, regions: Regions | None, standardise: bool) -> Floats:
    """From the clean sensors to the dipoles or the regions."""
    weights, sites = cortex.weights, cortex.sites
    if regions is not None:
        weights = np.array([part.reduce(sites, weights) for part in find_regions(sites, regions)])
    if standardise:
        weights = weights / usual_sizes(cortex, weights)[:, None]
    # Regions get the precision of their stream, in half the time.
    return weights if regions is None else weights.astype(np.float32)


def _rows(model: Contents, ch_names: list[str], may_lack: int) -> Indices:
    """Where each of the model's channels is among `ch_names`, or -1."""
    used = np.append(model.artifact.sensors, model.artifact.leads)
    rows, sought = np.full(len(model.ch_names), -1), np.append(used, model.artifact.left_out)
    found = locate([model.ch_names[i] for i in sought], ch_names)
    rows[sought] = [-1 if row is None else row for row in found]
    needed = model.artifact.sensors if model.artifact.tracking else used  # it can do without leads
    missing = [model.ch_names[i] for i in needed if rows[i] < 0]
    if len(missing) > may_lack:
        raise RtcleanError(
            f"The data lacks {len(missing)} of the {len(needed)} channels the model needs: "
            f"{listing(missing)}. It has {listing(ch_names, 4)}. "
            "Use the model made for this montage, or calibrate again."
        )
    return rows
