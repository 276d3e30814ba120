"""Calibrate on and clean each recording of a cohort, so that a later run takes up the rest."""

import csv
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import rtclean
from rtclean.base.atomic import atomic_path
from rtclean.errors import RtcleanError
from rtclean.io.resolving import resolve
from rtclean.io.writing import write_recording
from rtclean.model.cleaned_raw import CleanedRaw
from rtclean.report.calibration import write_report

SUMMARY = "summary.csv"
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
BIDS_SUFFIXES = ".edf", ".bdf", ".vhdr", ".set", ".fif", ".ds", ".con", ".sqd"
Outcome = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """One recording. The model, the report and the record are named after `output`."""

    source: Path
    output: Path
    is_bids: bool
    reading: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    overwrite: bool = False

    def beside(self, suffix: str) -> Path:
        return self.output.with_name(self.output.stem + suffix)


def plan(inputs: Sequence[Path], folder: Path, suffix: str) -> list[tuple[Path, Path, bool]]:
    """Each recording of a BIDS folder or a list, where its clean copy goes, and if it is BIDS."""
    folder, root = folder.resolve(), inputs[0].resolve()
    if not (is_bids := len(inputs) == 1 and (root / "dataset_description.json").is_file()):
        sources = list(dict.fromkeys(Path(os.path.abspath(path)) for path in inputs))  # noqa: PTH100
        root = Path(os.path.commonpath([path.parent for path in sources]))
        names = [f"{path.name.removesuffix('.gz').rpartition('.')[0]}_clean" for path in sources]
    else:
        found = _optional("mne_bids").find_matching_paths(
            root, suffixes=["eeg", "meg"], extensions=list(BIDS_SUFFIXES), ignore_nosub=True
        )
        sources = sorted(path.fpath for path in found if path.split in (None, "01"))
        names = [re.sub(r"(_split-01)?_([em]eg)$", r"_desc-clean_\2", p.stem) for p in sources]
        if not sources or folder == root:
            raise RtcleanError(
                f"{root} holds no EEG or MEG, or is also the output. Check it, and write to a "
                f"folder such as {root / 'derivatives/rtclean'}."
            )
    outputs = [
        folder / p.parent.relative_to(root) / (n + suffix)
        for p, n in zip(sources, names, strict=True)
    ]
    if clash := [
        s for s, output in zip(sources, outputs, strict=True) if outputs.count(output) > 1
    ]:
        raise RtcleanError(f"{clash[0]} and {clash[1]} would share an output. Rename one.")
    return [(source, output, is_bids) for source, output in zip(sources, outputs, strict=True)]


def run(jobs: list[Job], folder: Path, n_jobs: int, scheduler: str | None) -> Iterator[Outcome]:
    """Each outcome as it comes. The summary is written however the run ends."""
    outcomes = {str(job.source): _outcome(job, "not run", "") for job in jobs}
    about = {"Name": "rtclean", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    about_path = folder / "dataset_description.json"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RtcleanError(f"Cannot make {folder}: {error.strerror}. Write elsewhere.") from error
    if (summary := folder / SUMMARY).exists() and not jobs[0].overwrite:
        with summary.open(encoding="utf-8-sig", errors="replace") as file:
            if not file.readline().startswith(",".join(COLUMNS[:3])):
                raise RtcleanError(f"{summary} is not rtclean's. Move it, or pass --overwrite.")
    if jobs[0].is_bids and not about_path.exists():
        with atomic_path(about_path) as scratch:
            made_by = [{"Name": "rtclean", "Version": rtclean.__version__}]
            scratch.write_text(json.dumps(about | {"GeneratedBy": made_by}, indent=1))
    try:
        for outcome in _on_cluster(jobs, scheduler) if scheduler else _here(jobs, n_jobs):
            outcomes[outcome["recording"]] = outcome
            yield outcome
    finally:
        with (
            atomic_path(summary) as scratch,
            scratch.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
        ):
            cells = ([_as_text(row.get(key, "")) for key in COLUMNS] for row in outcomes.values())
            csv.writer(file).writerows([COLUMNS, *cells])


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
        bids = _optional("mne_bids")
        raw = bids.read_raw_bids(bids.get_bids_path_from_fname(job.source), verbose="error")
        resolve(raw.info)
    else:
        raw = rtclean.read_recording(job.source, preload=False, **job.reading)
    model = rtclean.calibrate(raw, **job.settings)
    model.save(scratch / job.beside(".rtclean").name)
    write_recording(CleanedRaw(raw, model), scratch / job.output.name, overwrite=False)
    report = scratch / job.beside(".html").name
    return _outcome(
        job, "done", write_report(report, job.source.name, model, raw, job.settings)
    ) | {
        "seconds": round(float(raw.n_times / model.sfreq), 1),
        "rate": model.sfreq,
        "cleaned": len(model.artifact.sensors),
        "channels": len(model.ch_names),
        "output": str(job.output),
        "notes": model.notes,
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
    distributed = _optional("distributed")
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


def _optional(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise RtcleanError(f"This needs {module}. Install rtclean with [cohorts].") from error


def _as_text(value: Any) -> Any:
    """A spreadsheet would run what begins like a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]", value) else value
