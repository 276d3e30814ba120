"""Make a recording of samples that came from a stream."""

from collections.abc import Iterable
from contextlib import suppress
from xml.etree import ElementTree

import mne
import numpy as np

from rtclean.arrays import Floats
from rtclean.channels import listing
from rtclean.errors import RtcleanError
from rtclean.streams import SI_UNITS, USUAL_FACTORS, Description, si_factor

#: In SI units. Signals outside these sizes are in another unit, or are not physiology.
PLAUSIBLE = {"V": (1e-6, 5e-4), "T": (2e-14, 1e-11), "T/m": (5e-13, 1e-10)}
KINDS = {kind: kind for kind in SI_UNITS} | dict.fromkeys(
    ("stim", "marker", "markers", "trigger"), "stim"
)


def streamed_raw(
    description: Description,
    data: Floats,
    stamps: Floats,
    markers: Iterable[tuple[float, str]] = (),
) -> mne.io.BaseRaw:
    """`data` is (n_times, n_channels) in the stream's units; markers are on the stamps' clock.

    Samples keep their order and count. Where the stamps leap, a `BAD_gap` annotation says so.
    """
    kinds = [
        KINDS.get((ch.type or description.type).lower(), "misc") for ch in description.channels
    ]
    names = [label or f"ch{index + 1}" for index, label in enumerate(description.labels)]
    sfreq = description.sfreq or _measured_rate(stamps)
    values = np.array(data.T, float, order="C")
    values *= _factors(description, kinds, values, sfreq)[:, None]
    info = mne.create_info(names, sfreq, kinds, verbose="error")
    _copy_positions(description, info)
    raw = mne.io.RawArray(values, info, verbose="error")

    leaps = np.flatnonzero(np.abs(np.diff(stamps)) > 0.1 + 2 / sfreq) + 1
    marks = [(index / sfreq, "BAD_gap") for index in leaps]
    order = np.argsort(stamps, kind="stable")
    for time, text in markers:
        if stamps.min() <= time <= stamps.max():
            marks.append((np.interp(time, stamps[order], order) / sfreq, text))
    raw.set_annotations(mne.Annotations([m[0] for m in marks], 0.0, [m[1] for m in marks]))
    return raw


def _measured_rate(stamps: Floats) -> float:
    if len(stamps) < 2 or stamps[-1] <= stamps[0]:
        raise RtcleanError(
            "The stream declares no rate, and its time stamps give none. Pass --sfreq."
        )
    return float(f"{(len(stamps) - 1) / (stamps[-1] - stamps[0]):.4g}")


def _factors(description: Description, kinds: list[str], values: Floats, sfreq: float) -> Floats:
    """Stated units are believed. An unstated one is taken only if a single one is plausible."""
    stated = [
        si_factor(ch.unit, kind) for ch, kind in zip(description.channels, kinds, strict=True)
    ]
    factors = np.array([factor or 1.0 for factor in stated])
    for unit, (least, most) in PLAUSIBLE.items():
        rows = [i for i, kind in enumerate(kinds) if SI_UNITS.get(kind) == unit and not stated[i]]
        if not rows:
            continue
        lag = max(1, int(sfreq / 20))
        size = np.nanmedian(np.abs(values[rows, lag:] - values[rows, :-lag]))
        likely = [factor for factor in USUAL_FACTORS[unit] if least <= size * factor <= most]
        counts = (
            description.format.startswith("int") or description.channels[rows[0]].unit == "counts"
        )
        if len(likely) != 1 or counts:
            raise RtcleanError(
                f"The stream {description.name!r} gives no unit for "
                f"{listing(description.labels[i] for i in rows)}, and its values do not settle it. "
                "State one with --unit when recording, such as --unit uV or --unit 0.1uV."
            )
        factors[rows] = likely[0]
    return factors


def _copy_positions(description: Description, info: mne.Info) -> None:
    """Electrode positions as mne-lsl and `rtclean replay` write them: metres in the head frame."""
    nodes = ElementTree.fromstring(description.extra).findall("channels/channel")
    for channel, kind, node in zip(info["chs"], info.get_channel_types(), nodes, strict=False):
        if kind == "eeg":
            with suppress(ValueError):
                channel["loc"][:3] = [float(node.findtext(f"loc/R0{axis}", "")) for axis in "xyz"]
