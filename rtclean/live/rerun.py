"""Make a recording's clean stream again, from its raw one, its events and its models."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtclean.base.arrays import Floats
from rtclean.cleaning.succession import Handover
from rtclean.errors import RtcleanError
from rtclean.io.xdf_reading import own_events
from rtclean.model import Model, archive, load_model
from rtclean.model.cleaned_raw import Step


def recorded_steps(path: Path) -> list[Step]:
    """Each model and each bypass, at the sample where it began."""
    lines, stamps = own_events(path) if path.suffix.lower() == ".xdf" else ([], None)
    steps: list[Step] = []
    models: dict[str, Model] = {}
    try:
        changes = [event for event in map(json.loads, lines) if "change" in event]
        for number, event in enumerate(changes):
            _check(path, event, number, stamps)
            if event["kind"] == "bypass":
                bypass = bool(event["on"])
                steps.append(
                    replace(steps[-1], sample=event["sample"], handover=None, bypass=bypass)
                )
                continue
            model = models.get(event["hash"]) or _saved(path, event["hash"])
            models[event["hash"]], handover = model, Handover(event["warm_up"], event["fade"])
            bypass = bool(steps and steps[-1].bypass)
            step = event["sample"], model, event["bads"], handover, event["learning"], bypass
            steps.append(Step(*step))
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise RtcleanError(f"The events of {path} are damaged. Give a `model`.") from error
    if not steps:
        raise RtcleanError(f"{path} does not say which models cleaned it. Give a `model`.")
    return steps


def _check(path: Path, event: dict[str, Any], number: int, stamps: Floats | None) -> None:
    before = [] if stamps is None else stamps[: event["sample"]][event["sample"] - 1 :].tolist()
    is_placed = not event["sample"] or (before and abs(before[0] - event["after"]) < 1e-6)
    if event["change"] != number or not is_placed:
        raise RtcleanError(
            f"{path} lacks some samples or events, so its cleaning cannot be repeated. Take its "
            "clean stream with --xdf-stream, or give a `model`."
        )


def _saved(recording: Path, wanted: str) -> Model:
    folder = archive.folder_beside(recording)
    for path in sorted(folder.glob("*.rtclean")):
        if path.stem.endswith(wanted) and archive.short_hash(path.read_bytes()) == wanted:
            return replace(load_model(path), cortex=None, estimates=None)  # many may be held
    raise RtcleanError(f"{folder} lacks the model {wanted!r}. Keep that folder with the recording.")
