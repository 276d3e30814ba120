"""Calibrate on and clean each recording of a cohort, so that a later run takes up the rest."""

import csv
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import rtclean
from rtclean.base.atomic import atomic_path
from rtclean.base.optional import optional
from rtclean.cli.flags import with_flags
from rtclean.errors import RtcleanError
from rtclean.io import bids, text
from rtclean.io.writing import write_recording
from rtclean.live.health.tally import Tally
from rtclean.model.cleaned_raw import CleanedRaw
from rtclean.model.provenance import Provenance
from rtclean.report import calibration, cleaning
from rtclean.report.cohort import write_ranking
from rtclean.report.samples import Samples

SUMMARY, RANKING = "summary.csv", "rtclean-cohort.html"
REPORT = "_report.html"
COLUMNS = (
    "recording",
    "status",
    "verdict",
    "seconds",
    "rate",
    "cleaned",
    "channels",
    "output",
    "notes",
)
RECORDINGS = (*bids.SUFFIXES, ".xdf", ".gdf", ".cnt", ".mff", ".nedf")
SMALLEST_TABLE = 20_000  # bytes: a smaller one holds events or positions, and no 10 s of signal
#: MNE's other files, the later parts of a split one, and tables of events.
_NO_RECORDING = re.compile(
    r"[-_](epo|ave|cov|fwd|inv|trans|bem|sol|src|proj|eve|ica|fiducials|head)\.fif$"
    r"|(raw|[em]eg)-\d+\.fif$|split-(?!01)\d+|events\.[ct]sv$"
)
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One recording. The model, the reports and the record are named after `output`."""

    source: Path
    output: Path
    is_bids: bool
    reading: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    overwrite: bool = False

    def beside(self, suffix: str) -> Path:
        return self.output.with_name(self.output.stem + suffix)


def plan(inputs: Sequence[Path], folder: Path, suffix: str) -> list[tuple[Path, Path, bool]]:
    """Each recording of a folder or a list, where its clean copy goes, and whether it is BIDS."""
    folder, root = folder.resolve(), inputs[0].resolve()
    if is_bids := len(inputs) == 1 and bids.is_dataset(root):
        sources = bids.recordings(root)
        names, roots = [bids.clean_stem(path) for path in sources], _roots([root])
        if not sources or folder == root:
            raise RtcleanError(
                f"{root} holds no EEG or MEG, or is also the output. Check it, and write to a "
                f"folder such as {root / 'derivatives/rtclean'}."
            )
    else:
        given = [Path(os.path.abspath(path)) for path in inputs]  # noqa: PTH100
        sources = list(dict.fromkeys(found for path in given for found in _within(path, folder)))
        if not sources:
            raise RtcleanError(
                f"{inputs[0]} holds no recording that rtclean knows. Name the files."
            )
        roots = _roots([path if _is_folder(path) else path.parent for path in given])
        names = [f"{path.name.removesuffix('.gz').rpartition('.')[0]}_clean" for path in sources]
    outputs = [
        folder / _below(p.parent, roots) / (n + suffix) for p, n in zip(sources, names, strict=True)
    ]
    if clash := [
        s for s, output in zip(sources, outputs, strict=True) if outputs.count(output) > 1
    ]:
        raise RtcleanError(f"{clash[0]} and {clash[1]} would share an output. Rename one.")
    return [(source, output, is_bids) for source, output in zip(sources, outputs, strict=True)]


def _roots(folders: Sequence[Any]) -> dict[str, Any]:
    """The folder that holds all of these, for each drive that has any."""
    roots: dict[str, Any] = {}
    for folder in folders:
        other = roots.get(folder.anchor.lower(), folder)
        roots[folder.anchor.lower()] = next(
            parent for parent in (folder, *folder.parents) if other.is_relative_to(parent)
        )
    return roots


def _below(folder: Any, roots: dict[str, Any]) -> Any:
    """The way to a folder from its root; and with several drives, the drive's name first."""
    way = folder.relative_to(roots[folder.anchor.lower()])
    return re.sub(r"\W+", "-", folder.drive).strip("-") / way if len(roots) > 1 else way


def _is_folder(path: Path) -> bool:
    """Some formats keep one recording in a folder."""
    return path.is_dir() and path.suffix.lower() not in RECORDINGS


def _within(path: Path, output: Path) -> Iterator[Path]:
    """A recording itself; or those in a folder and below it, but for what rtclean has written."""
    if not _is_folder(path):
        yield path
        return
    for entry in sorted(path.iterdir()):
        name = entry.name.lower().removesuffix(".gz")
        is_ours = (
            entry.resolve() == output or entry.with_name(f"{entry.stem}_rtclean.json").exists()
        )
        if is_ours or name.startswith(".") or _NO_RECORDING.search(name):
            continue
        if _is_folder(entry) and not entry.is_symlink():
            yield from _within(entry, output)
        elif name.endswith(RECORDINGS) or (name.endswith(text.SUFFIXES) and _has_samples(entry)):
            yield entry


def _has_samples(table: Path) -> bool:
    return table.stat().st_size > SMALLEST_TABLE and text.looks_like_table(table)


def run(jobs: list[Job], folder: Path, n_jobs: int, scheduler: str | None) -> Iterator[Outcome]:
    """Each outcome as it comes. The summary is written however the run ends."""
    outcomes = {str(job.source): _outcome(job, "not run", "") for job in jobs}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RtcleanError(f"Cannot make {folder}: {error.strerror}. Write elsewhere.") from error
    if (summary := folder / SUMMARY).exists() and not jobs[0].overwrite:
        # One that cannot be read is open in a spreadsheet, which the end of the run will tell.
        with (
            suppress(PermissionError),
            summary.open(encoding="utf-8-sig", errors="replace") as file,
        ):
            if not file.readline().startswith(",".join(COLUMNS[:3])):
                raise RtcleanError(f"{summary} is not rtclean's. Move it, or pass --overwrite.")
    if jobs[0].is_bids:
        bids.describe_derivative([job.source for job in jobs], [job.output for job in jobs], folder)
    try:
        for outcome in _on_cluster(jobs, scheduler) if scheduler else _here(jobs, n_jobs):
            outcomes[outcome["recording"]] = outcome
            yield outcome
    finally:
        write_ranking(folder / RANKING, [_linked(outcomes[str(j.source)], j, folder) for j in jobs])
        with (
            atomic_path(summary) as scratch,
            scratch.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
        ):
            cells = ([_as_text(row.get(key, "")) for key in COLUMNS] for row in outcomes.values())
            csv.writer(file).writerows([COLUMNS, *cells])


def _linked(outcome: Outcome, job: Job, folder: Path) -> Outcome:
    """With the way from the folder to its report, if it has one."""
    if "doubts" not in outcome:
        return outcome
    return outcome | {"report": job.beside(REPORT).relative_to(folder.resolve()).as_posix()}


def work(job: Job) -> Outcome:
    """Never raises: one bad file must not stop the rest."""
    try:
        status, record = job.source.stat(), job.beside("_rtclean.json")
        made_from = repr((status.st_size, status.st_mtime_ns, job.reading, job.settings))
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier = json.loads(record.read_text("utf-8"))
            whole = all(job.beside(s).exists() for s in (job.output.suffix, ".rtclean", ".html"))
            if earlier["made_from"] == made_from and whole and not job.overwrite:
                return dict(earlier) | {"recording": str(job.source), "status": "done before"}
        job.output.parent.mkdir(parents=True, exist_ok=True)
        with (
            atomic_path(record, job.overwrite) as scratch,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", rtclean.RtcleanWarning)
            outcome = _process(job, scratch.parent)
            told = [str(w.message) for w in caught if w.category is rtclean.RtcleanWarning]
            outcome["notes"] = " ".join(dict.fromkeys([*outcome["notes"], *told]))
            scratch.write_text(json.dumps(outcome | {"made_from": made_from}, indent=1), "utf-8")
    except Exception as error:
        return _outcome(job, "failed", str(error) or type(error).__name__)
    return outcome


def _process(job: Job, scratch: Path) -> Outcome:
    if job.is_bids:
        raw = bids.read(job.source)
    else:
        raw = rtclean.read_recording(job.source, preload=False, **job.reading)
    model = rtclean.calibrate(raw, **job.settings)
    model.save(scratch / job.beside(".rtclean").name)
    samples, provenance = Samples(raw, tally := Tally(raw)), Provenance("held", model, job.reading)
    provenance.stamp((cleaned := CleanedRaw(raw, model, observe=samples)).info)
    write_recording(cleaned, scratch / job.output.name, overwrite=False)
    if job.is_bids:
        bids.copy_sidecars(job.source, scratch / job.output.name, model.filters)
    title, pages = job.source.name, [scratch / job.beside(end).name for end in (".html", REPORT)]
    verdict = calibration.write_report(pages[0], title, model, raw, job.settings)
    found = cleaning.write_report(pages[1], title, samples, lambda _: model, provenance)
    return _outcome(job, "done", verdict.text) | {
        "seconds": round(float(raw.n_times / model.sfreq), 1),
        "rate": model.sfreq,
        "cleaned": len(model.artifact.sensors),
        "channels": len(model.ch_names),
        "output": str(job.output),
        "notes": model.notes + tally.findings(),
        "provenance": provenance.as_json(),
        **asdict(found),
    }


def _outcome(job: Job, status: str, verdict: str) -> Outcome:
    return {"recording": str(job.source), "status": status, "verdict": verdict}


def _here(jobs: list[Job], n_jobs: int) -> Iterator[Outcome]:
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    try:
        yield from Parallel(n_jobs, return_as="generator_unordered")(map(delayed(work), jobs))
    except TerminatedWorkerError as error:
        raise RtcleanError(
            "A worker was killed, most likely for want of memory. Run again with fewer --jobs."
        ) from error


def _on_cluster(jobs: list[Job], scheduler: str) -> Iterator[Outcome]:
    distributed = optional("distributed", "cohorts")
    try:
        client = distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise RtcleanError(f"No Dask scheduler answers at {scheduler}. Check it.") from error
    with client:
        futures = {client.submit(work, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # its worker died, or lacks rtclean
                yield _outcome(futures[future], "failed", repr(error))


def _as_text(value: Any) -> Any:
    """A spreadsheet would run what begins like a formula."""
    if not isinstance(value, str):
        return value
    return "'" * bool(re.match(r"\s*[-=+@]", value := with_flags(value))) + value
