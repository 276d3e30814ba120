"""Methods and disturbances by name. The command line lists them without loading any."""

from collections.abc import Iterable
from typing import Any

from rtclean.errors import RtcleanError

METHODS = {
    "adaptive": "lead fields learnt from the data, variances that vary in time",
    "linear": "the same lead fields, as one fixed matrix",
    "rigid": "rigid dipoles, with EOG and heart as the channels allow",
    "hyvbed": "eye dipoles, with EOG (Fujiwara et al. 2009)",
    "vbed": "eye dipoles, without EOG",
    "extra-dipole": "eye and heart dipoles, without EOG (Morishige et al. 2014)",
    "eog-only": "hyVBED's calibration, then eye currents from the EOG alone",
}

#: What can be removed on request, beside eyes and heart.
DISTURBANCES = "mains", "sensors", "muscle", "movement"
RESTLESS = DISTURBANCES[2:]  # those that the Wiener filter takes, which can look ahead
LONGEST_LOOKAHEAD = 250.0  # ms


#: How much of the eyes' signal is taken out. The first is the default.
STRENGTHS = "gentle", "full"
DEFAULT_STRENGTH = STRENGTHS[0]


def takes_restless(remove: Iterable[str]) -> bool:
    """Whether muscle or movement is among these kinds."""
    return any(kind in RESTLESS for kind in remove)


def disturbances(remove: Any) -> list[str]:
    """The kinds that `remove` names, in their usual order."""
    names = (
        list(remove) if isinstance(remove, Iterable) and not isinstance(remove, str) else [remove]
    )
    if unknown := [str(name) for name in names if name not in (*DISTURBANCES, "all")]:
        raise RtcleanError(
            f"Cannot remove {', '.join(map(repr, unknown))}. Give 'all', or some of "
            f"{', '.join(map(repr, DISTURBANCES))}. Eyes and heart need no option."
        )
    return [kind for kind in DISTURBANCES if kind in names or "all" in names]
