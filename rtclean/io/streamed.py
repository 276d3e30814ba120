"""Make a recording of samples that came from a stream or a table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from xml.etree import ElementTree

import mne
import numpy as np

from rtclean.base import limits
from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import listing, type_from_name
from rtclean.errors import RtcleanError
from rtclean.io.description import Description
from rtclean.io.hints import Hints
from rtclean.io.resolving import remember
from rtclean.io.units import SI_UNITS, USUAL_FACTORS, si_factor

#: In SI units. Signals outside these sizes are in another unit, or are not physiology.
PLAUSIBLE = {"V": (1e-6, 5e-4), "T": (2e-14, 1e-11), "T/m": (5e-13, 1e-10)}
KINDS = {kind: kind for kind in SI_UNITS} | {"exg": "eeg", "": "eeg"}
KINDS |= dict.fromkeys(("stim", "marker", "markers", "trigger"), "stim")
USUAL_RATES = 64, 100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048
GAP, CATCHING_UP = 0.05, 2.0  # s: a gap is a leap that lasts, and exceeds the jitter, for that long


@dataclass(frozen=True, eq=False)
class Stream:
    """Samples as their source gave them."""

    description: Description
    data: Floats  # (n_times, n_channels) in the description's units
    stamps: Floats | None  # s
    markers: Sequence[tuple[float, str]] = ()  # on the stamps' clock
    events: Sequence[tuple[int, str]] = ()  # by sample
    notes: Sequence[str] = ()


def streamed_raw(stream: Stream, hints: Hints | None = None) -> mne.io.BaseRaw:
    """Samples keep their order and count. Where the stamps leap, a `BAD_gap` annotation says so."""
    description, stamps, hints = stream.description, stream.stamps, hints or Hints()
    names = [label or f"ch{index + 1}" for index, label in enumerate(description.labels)]
    values, notes = np.array(stream.data.T, float, order="C"), list(stream.notes)
    sfreq = hints.sfreq or _rate(description, stamps, notes)
    limits.check_signal(repr(description.name), len(names), sfreq)

    kinds = [
        KINDS.get((ch.type or description.type).lower(), "misc") for ch in description.channels
    ]
    guessed = {}
    for index, name in enumerate(names):
        kind = type_from_name(name) or ("misc" if _counts(values[index]) else None)
        if kind and kinds[index] == "eeg":
            kinds[index] = guessed[name] = kind
    if guessed:
        notes.append(
            f"Taken for other than EEG: {listing(f'{n} as {k}' for n, k in guessed.items())}."
        )
    factors = _factors(description, names, kinds, values, sfreq, hints, notes)
    values *= factors[:, None]
    info = mne.create_info(names, sfreq, kinds, verbose="error")
    _copy_positions(description, info)
    remember(info, notes)
    if "eeg" in kinds:  # should the user overrule a guess, that channel has the EEG's unit
        bare = [name for name, kind in guessed.items() if kind not in SI_UNITS]
        info["temp"]["volts"] = dict.fromkeys(bare, factors[kinds.index("eeg")])

    marks = [(index / sfreq, text) for index, text in stream.events]
    if stamps is not None and len(stamps) > 1:
        marks += [(index / sfreq, "BAD_gap") for index in _leaps(stamps, sfreq)]
        order = np.argsort(stamps, kind="stable")
        inside = [
            mark for mark in stream.markers if stamps[order[0]] <= mark[0] <= stamps[order[-1]]
        ]
        places = np.interp([time for time, _ in inside], stamps[order], order) / sfreq
        marks += zip(places, [text or "(empty)" for _, text in inside], strict=True)
    annotations = mne.Annotations([m[0] for m in marks], 0.0, [m[1] for m in marks])
    return mne.io.RawArray(values, info, verbose="error").set_annotations(annotations)


def _rate(description: Description, stamps: Floats | None, notes: list[str]) -> float:
    steps = np.diff([] if stamps is None else stamps)
    steps = steps[np.abs(steps) < 0.5]
    measured = len(steps) / steps.sum() if steps.sum() > 0 else 0.0
    if description.sfreq:
        if len(steps) > 10 * description.sfreq and abs(measured / description.sfreq - 1) > 0.02:
            notes.append(
                f"The rate is the declared {description.sfreq:g} Hz, though the time stamps give "
                f"{measured:.4g}. Pass --sfreq if they are right."
            )
        return description.sfreq
    if not measured:
        raise RtcleanError(
            f"{description.name!r} states no rate, and no time stamps give one. Pass --sfreq."
        )
    rate = next((r for r in USUAL_RATES if abs(measured / r - 1) < 0.01), float(f"{measured:.4g}"))
    notes.append(f"No rate is stated. The time stamps give {measured:.4g} Hz, taken as {rate:g}.")
    return float(rate)


def _counts(values: Floats) -> bool:
    """Whether a channel is a counter or a clock."""
    steps = np.diff(values[:2000])
    return len(steps) > 20 and bool(np.mean(steps == 1) > 0.9 or (steps > 0).all())


def _leaps(stamps: Floats, sfreq: float) -> Indices:
    lag, reach = stamps - np.arange(len(stamps)) / sfreq, int(CATCHING_UP * sfreq) + 1
    leaps = np.flatnonzero(np.abs(np.diff(lag)) > GAP) + 1
    sides = ((lag[max(0, i - reach) : i], lag[i : i + reach]) for i in leaps)
    lasting = [max(b.min() - a.max(), a.min() - b.max()) > GAP / 2 for a, b in sides]
    return leaps[np.array(lasting, bool)]


def _factors(
    description: Description,
    names: list[str],
    kinds: list[str],
    values: Floats,
    sfreq: float,
    hints: Hints,
    notes: list[str],
) -> Floats:
    """Stated units are believed. An unstated one is taken only if a single one is plausible."""
    stated = [
        (hints.factor(kind) or si_factor(ch.unit, kind)) if kind in SI_UNITS else 1.0
        for ch, kind in zip(description.channels, kinds, strict=True)
    ]
    factors = np.array([factor or 1.0 for factor in stated])
    for unit, (least, most) in PLAUSIBLE.items():
        rows = [i for i, kind in enumerate(kinds) if SI_UNITS.get(kind) == unit and not stated[i]]
        if not rows:
            continue
        lag = max(1, min(int(sfreq / 20), values.shape[1] // 2))
        steps = np.abs(values[rows, lag:] - values[rows, :-lag])
        size = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
        likely = [factor for factor in USUAL_FACTORS[unit] if least <= size * factor <= most]
        counts = (
            description.format.startswith("int") or description.channels[rows[0]].unit == "counts"
        )
        if len(likely) != 1 or counts:
            raise RtcleanError(
                f"{description.name!r} gives no unit for {listing(names[i] for i in rows)}, and "
                "its values do not settle it. State one, such as --unit uV or --unit 0.1uV."
            )
        factors[rows] = likely[0]
        notes.append(f"No unit is stated. By their size, the values are in {likely[0]:g} {unit}.")
    return factors


def _copy_positions(description: Description, info: mne.Info) -> None:
    """Electrode positions as mne-lsl writes them, or as the XDF specification has them."""
    nodes = ElementTree.fromstring(description.extra).findall("channels/channel")
    for channel, kind, node in zip(info["chs"], info.get_channel_types(), nodes, strict=False):
        for paths in (
            ["loc/R0x", "loc/R0y", "loc/R0z"],
            ["location/X", "location/Y", "location/Z"],
        ):
            if kind == "eeg":
                with suppress(ValueError):
                    channel["loc"][:3] = [float(node.findtext(path, "")) for path in paths]
