"""Estimate cortical currents and haemodynamic responses from an evoked response and fMRI.

It writes the source estimates PREFIX-currents, PREFIX-responses and PREFIX-profile.

example:
  rtclean fuse faces-ave.fif bold.nii.gz --events events.tsv --condition face -o s01
  rtclean calibrate run1.edf --prior s01-profile-lh.stc -o s01.rtclean
"""

import argparse
from pathlib import Path

from rtclean.base.atomic import atomic_path, check_destination
from rtclean.cli import options
from rtclean.cli.terminal import progress_bar
from rtclean.errors import RtcleanError

PARTS = "currents", "responses", "profile"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("evoked", type=Path, help="MNE's -ave.fif or -epo.fif, free of artifacts")
    add("fmri", type=Path, help="a realigned time series: NIfTI in MNI space, or NPY")
    add("--events", type=Path, required=True, metavar="FILE", help="a table of onset, trial_type")
    add(
        "--condition", metavar="NAME", help="the trial_type, and the response, if there are several"
    )
    add("--tr", type=options.positive, metavar="S", help="between scans, if the image does not say")
    add("-o", "--output", type=Path, required=True, metavar="PREFIX", help="of the files to write")
    add("--overwrite", action="store_true", help="replace them if they exist")
    add("--n-parcels", type=int, default=32, metavar="N", help="with a response shape each (32)")
    add("--n-dipoles", type=int, default=1284, metavar="N", help="of the template (1284)")
    add("--forward", type=Path, metavar="FILE", help="MNE's, in place of the template")
    add("--noise-cov", type=Path, metavar="FILE", help="MNE's, in place of the baseline's variance")


def execute(arguments: argparse.Namespace) -> None:
    names = [f"{arguments.output}-{part}-{side}.stc" for part in PARTS for side in ("lh", "rh")]
    for name in names:
        check_destination(Path(name), arguments.overwrite)

    import mne

    from rtclean.base.channels import listing
    from rtclean.fusion import fuse
    from rtclean.io.events import onsets_of, read_events
    from rtclean.io.reading import open_any

    events, condition = read_events(arguments.events), arguments.condition
    if condition is None and len(events) != 1:
        raise RtcleanError(
            f"{arguments.events} has the events {listing(events) or 'none'}. Give it some, and "
            "choose one kind with --condition."
        )
    onsets = onsets_of(events, condition or next(iter(events)))
    evoked = open_any(arguments.evoked, condition)
    if isinstance(evoked, mne.BaseEpochs):
        evoked = evoked.average()
    settings = {name: getattr(arguments, name) for name in ("tr", "n_dipoles", "n_parcels")}
    with progress_bar() as progress:
        result = fuse(
            evoked,
            arguments.fmri,
            onsets,
            progress=progress,
            **settings,
            **options.mne_files(arguments),
        )
    with atomic_path(Path(names[0]), arguments.overwrite) as scratch:
        for part in PARTS:
            target = scratch.with_name(Path(f"{arguments.output}-{part}").name)
            getattr(result, part).save(target, ftype="stc", verbose="error")
    print(
        f"Fused {evoked.nave} trials with {len(onsets)} scanned events. Wrote:", *names, sep="\n  "
    )
