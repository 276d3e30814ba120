"""Channels as labs name and describe them."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.errors import RtcleanError

MONTAGE = "fsaverage_1005"  # MNE's name for the standard positions
SENSOR_TYPES = ("eeg", "mag", "grad")
#: The ordinary size of each kind of channel's signal, in SI units.
USUAL_SIZES = {"eeg": 20e-6, "mag": 400e-15, "grad": 8e-12, "eog": 20e-6, "ecg": 200e-6}
MODERN_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_DECORATION = re.compile(
    r"^(eeg|raw)[\s_:.-]+(?=[a-z])|[\s_-]+(ref\d?|le|avg|ar|cms)$|-([am][12])+$|\.+$"
)
_TYPE_WORDS = {
    "eog": r"eog|^[hv]eo[a-z]?$|^(h[lr]|v[ablru]|[lr]oc|[lis]o[12]?)(-\w+)?$|^e[12]-",
    "ecg": r"e[ck]g",
    "emg": r"emg|^chin",
    "stim": r"^(?!.*(time|date|duration))(.*(marker|trigger|(?<!s)event)|trig(?!e)"
    r"|status|stim|annotat|(trg|sti|ttl|din|mrk)(\b|[\d_]))",
    "misc": r"acc(el|[\W_]?[xyz])|gyro|count|time|index|^samples?\b|packet|batter|aux"
    r"|analog|digital|not used|^other|^pol |resp|gsr|\beda\b|temp|ppg|spo2|pulse|quality|"
    r"^unnamed|\b[am]2-[am]1$",
}


@lru_cache(4096)
def canonical(name: str) -> str:
    """The key shared by every spelling of a channel: `Fc5.`, `FC5` and `EEG FC5-Ref`."""
    key = "".join(_DECORATION.sub("", name.strip().lower()).split())
    return "-".join(MODERN_NAMES.get(part, part) for part in key.split("-"))


def type_from_name(name: str) -> str | None:
    """The type, if the name says that it is not EEG."""
    return next((kind for kind, word in _TYPE_WORDS.items() if re.search(word, name, re.I)), None)


def is_located(loc: Floats) -> bool:
    """Whether an MNE channel's `loc` holds a position: readers mark none with NaN or zeros."""
    return bool(np.isfinite(loc[:3]).all() and loc[:3].any())


def locate(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """The position of each wanted channel among the available ones, or None where it is absent."""
    spellings = defaultdict(list)
    for index, name in enumerate(available):
        spellings[canonical(name)].append(index)

    def find(name: str) -> int | None:
        similar = spellings[canonical(name)]
        found = [index for index in similar if available[index] == name] or similar
        if len(found) > 1:
            raise RtcleanError(
                f"Channel {name!r} could be any of {listing(available[i] for i in found)}. "
                "Give each channel its own name."
            )
        return found[0] if found else None

    return [find(name) for name in wanted]


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short if there are many."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
