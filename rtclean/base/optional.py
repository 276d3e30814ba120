"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from rtclean.errors import RtcleanError


def optional(module: str, extra: str) -> Any:
    """The module, or an error that names the extra which brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RtcleanError(f"This needs {module}. Install rtclean with [{extra}].") from error
