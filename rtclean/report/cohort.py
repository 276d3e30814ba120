"""The page that ranks a cohort, with the doubtful recordings first."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rtclean.report.page import Link, Page

HEADER = "Recording", "Blinks", "Blink left", "Brain signal distorted", "Time disturbed", "Doubts"


def write_ranking(path: Path, outcomes: Iterable[dict[str, Any]]) -> None:
    """An outcome with a `report`, as a path from this folder, has the fields of `Findings`."""
    ranked, page = sorted(outcomes, key=_worry, reverse=True), Page("Cleaning of a cohort")
    n_doubtful = sum(bool(_doubts(outcome)) for outcome in ranked)
    verdict = f"{n_doubtful} of {len(ranked)} recordings need a look. The worst come first."
    page.text(verdict, "poor" if n_doubtful else "good")
    page.table(HEADER, [_row(outcome) for outcome in ranked])
    page.save(path)


def _doubts(outcome: dict[str, Any]) -> list[str]:
    if "report" in outcome:
        return outcome["doubts"]
    if outcome["status"] == "done before":
        return ["An earlier release cleaned it, with no report. Pass --overwrite for one."]
    return [f"{outcome['status'].capitalize()}. {outcome['verdict']}"]


def _worry(outcome: dict[str, Any]) -> tuple[bool, int, float]:
    shares = (outcome.get(name) or 0.0 for name in ("residual", "distortion", "disturbed"))
    return "report" not in outcome, len(_doubts(outcome)), sum(shares)


def _row(outcome: dict[str, Any]) -> list[str | Link]:
    name: str | Link = Path(outcome["recording"]).name
    if "report" in outcome:
        name = Link(str(name), outcome["report"])
    shares = (outcome.get(key) for key in ("residual", "distortion", "disturbed"))
    cells = ("unknown" if share is None else f"{share:.0%}" for share in shares)
    return [name, str(outcome.get("n_blinks", "")), *cells, " ".join(_doubts(outcome))]
