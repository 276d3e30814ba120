"""Recordings in a BIDS dataset, and the sidecars that make their clean copies one too."""

import csv
import json
import re
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import mne

from rtclean.base.atomic import atomic_path
from rtclean.base.optional import optional
from rtclean.cleaning.filters import Filters
from rtclean.io.hints import Hints
from rtclean.io.reading import open_file
from rtclean.io.resolving import resolve, resolve_types
from rtclean.io.scaling import in_si_units

SUFFIXES = ".edf", ".bdf", ".vhdr", ".set", ".fif", ".ds", ".con", ".sqd"
DESCRIPTION = "dataset_description.json"
#: Of each recording, beside its own JSON; and of a session, which the runs share.
SIDECARS = ("channels", ".tsv"), ("events", ".tsv"), ("events", ".json")
SHARED = "*_electrodes.tsv", "*_electrodes.json", "*_coordsystem.json"
_NO_PERSON = re.compile(
    r"sub-emptyroom_|_task-(noise|emptyroom)_|_acq-(crosstalk|calibration)_", re.I
)


def is_dataset(folder: Path) -> bool:
    """By its description."""
    return (folder / DESCRIPTION).is_file()


def recordings(root: Path) -> list[Path]:
    """Of EEG and MEG, but for those of an empty room."""
    found = optional("mne_bids", "cohorts").find_matching_paths(
        root, suffixes=["eeg", "meg"], extensions=list(SUFFIXES), ignore_nosub=True
    )
    paths = (path.fpath for path in found if path.split in (None, "01"))
    return sorted(path for path in paths if not _NO_PERSON.search(path.name))


def clean_stem(source: Path) -> str:
    """The name of a recording's clean copy, with no suffix."""
    return re.sub(r"(_split-01)?(_desc-[^_]+)?_([em]eg)$", r"_desc-clean_\3", source.stem)


def read(source: Path) -> mne.io.BaseRaw:
    """With the types, bad channels, events and positions of its sidecars."""

    def reader(**options: Any) -> Any:
        read_raw = optional("mne_bids", "cohorts").read_raw_bids
        options.pop("allow_maxshield", None)  # it passes that itself
        return read_raw(_bids_path(source), extra_params=options, verbose="error")

    opened = open_file(source, reader=reader)
    resolve_types(opened.raw.info)
    resolve((raw := in_si_units(opened, Hints(), source.name)).info)
    return raw


def copy_sidecars(source: Path, output: Path, filters: Filters) -> None:
    """Those that hold for the source, from whatever level of the dataset, with the `filters`."""
    path, (stem, _, datatype) = _bids_path(source), output.stem.rpartition("_")
    for suffix, extension in ((datatype, ".json"), *SIDECARS):
        if found := path.find_matching_sidecar(suffix, extension, on_error="ignore"):
            shutil.copyfile(found, copy := output.with_name(f"{stem}_{suffix}{extension}"))
            if filters and suffix in (datatype, "channels"):
                (_amend_channels if suffix == "channels" else _amend_recording)(copy, filters)


def _amend_recording(path: Path, filters: Filters) -> None:
    about = json.loads(path.read_text("utf-8-sig"))
    earlier = about.get("SoftwareFilters")
    ours = {
        f"rtclean {kind}-pass": {"design": "causal Butterworth", "order": order, "cutoff (Hz)": hz}
        for kind, hz, order in filters.passes
    }
    if ours:
        about["SoftwareFilters"] = (earlier if isinstance(earlier, dict) else {}) | ours
    if filters.reference:
        about["EEGReference"] = ", ".join(filters.reference)
    path.write_text(json.dumps(about, indent=4, ensure_ascii=False), "utf-8")


def _amend_channels(path: Path, filters: Filters) -> None:
    """The narrower of each corner and the earlier one holds."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    for row in rows:
        if not re.fullmatch(r"EEG|MEG(?!REF|OTHER).*", row["type"].upper()):
            continue
        for kind, corner, _ in filters.passes:
            column, narrower = ("low_cutoff", max) if kind == "high" else ("high_cutoff", min)
            earlier = row[column] if re.fullmatch(r"\d+\.?\d*", row.get(column) or "") else corner
            row[column] = str(narrower(corner, float(earlier)))
        if filters.reference and row["type"].upper() == "EEG":
            row["reference"] = ", ".join(filters.reference)
    with path.open("w", encoding="utf-8", newline="") as file:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        writer = csv.DictWriter(file, columns, "n/a", delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def describe_derivative(sources: list[Path], outputs: list[Path], folder: Path) -> None:
    """Write what the recordings share, where it is not there yet."""
    about = {"Name": "rtclean", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    made_by = {"GeneratedBy": [{"Name": "rtclean", "Version": version("rtclean")}]}
    files = {folder / DESCRIPTION: json.dumps(about | made_by, indent=1).encode()}
    for path in _bids_path(sources[0]).root.glob("participants.*"):
        files[folder / path.name] = path.read_bytes()
    for source, output in {(s.parent, o.parent) for s, o in zip(sources, outputs, strict=True)}:
        for path in (path for pattern in SHARED for path in source.glob(pattern)):
            files[output / path.name] = path.read_bytes()
    for path, content in files.items():
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(path) as scratch:
                scratch.write_bytes(content)


def _bids_path(source: Path) -> Any:
    return optional("mne_bids", "cohorts").get_bids_path_from_fname(source)
