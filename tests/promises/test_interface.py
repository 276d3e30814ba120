"""Programs that were written against a release keep working.

`released.txt` holds each public name, argument, default and flag. Add to it at a release, from
`python tests/promises/test_interface.py`; never take a line out.
"""

import argparse
import inspect
import shutil
import subprocess
import sysconfig
from pathlib import Path

import rtclean
import rtclean.live
from rtclean.cli import parser

RELEASED = Path(__file__).with_name("released.txt").read_text().splitlines()


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self":
            continue
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
        yield f"{name}({parameter.name}) {place}"
        if parameter.default is not parameter.empty:
            plain = isinstance(parameter.default, str | int | float | tuple | None)
            yield f"{name}({parameter.name}) = {parameter.default if plain else '...'!r}"


def names():
    for module in (rtclean, rtclean.live):
        for name in module.__all__:
            found, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isfunction(found):
                yield from arguments(name, found)
            elif not issubclass(found, Exception):
                yield from members(name, found)


def members(name, kind):
    if kind not in (rtclean.Cleaner, rtclean.Model):  # these come from a model, and from a fit
        yield from arguments(name, kind)
    declared = [field for base in kind.__mro__ for field in inspect.get_annotations(base)]
    for member in sorted({*dir(kind), *declared}):
        if not member.startswith("_"):
            yield f"{name}.{member}"
            if inspect.isfunction(method := inspect.getattr_static(kind, member, None)):
                yield from arguments(f"{name}.{member}", method)


def flags(command, name="rtclean"):
    for action in command._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, below in action.choices.items():
                yield from flags(below, f"{name} {word}")
            continue
        for flag in action.option_strings or [action.dest]:
            yield f"{name} {flag} takes {1 if action.nargs is None else action.nargs}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())
            if not action.required:
                yield f"{name} {flag} is optional"


def interface():
    return [*names(), *flags(parser())]


def test_nothing_that_was_released_is_gone():
    assert len(RELEASED) > 500
    assert not sorted(set(RELEASED) - set(interface()))


def test_no_released_function_needs_a_new_argument():
    now = set(interface())
    for line in now - set(RELEASED):
        argument = line.partition(" ")[0]
        if "(" in argument and argument.partition("(")[0] in RELEASED:
            assert any(other.startswith(f"{argument} = ") for other in now), line


def test_a_models_estimates_keep_their_names(model):
    released = "resistance bias artifact_variance cortex_variance sensor_noise eog_noise"
    released += " free_energy converged base_variance m0 gamma0"
    assert set(released.split()) <= set(dir(model.estimates))


def test_the_command_is_installed():
    program = shutil.which("rtclean", path=sysconfig.get_path("scripts"))
    done = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=60)
    assert done.stdout == f"rtclean {rtclean.__version__}\n"


if __name__ == "__main__":
    print(*interface(), sep="\n")
