"""Fill in what a recording's metadata leaves out or gets wrong."""

from functools import cache

import mne
import numpy as np

from rtclean.channels import MONTAGE, canonical, is_located, listing, type_from_name

HEAD_RADII = 0.03, 0.25  # m: electrodes at other distances from the origin are in another unit


@cache
def standard_names() -> dict[str, str]:
    """The usual spelling of each 10-05 electrode, by its canonical key."""
    return {canonical(name): name for name in mne.channels.make_standard_montage(MONTAGE).ch_names}


def usual_spellings(info: mne.Info) -> dict[str, str]:
    """The usual spelling of the 10-05 electrodes, where that keeps all names distinct."""
    keys = [canonical(name) for name in info.ch_names]
    kinds = info.get_channel_types()
    return {
        name: standard_names()[key]
        for name, key, kind in zip(info.ch_names, keys, kinds, strict=True)
        if kind == "eeg" and key in standard_names() and keys.count(key) == 1
    }


def resolve(info: mne.Info) -> list[str]:
    """Set channel types and electrode positions from the names, in place. Says what it assumed."""
    notes = []
    retyped = {
        name: kind
        for name, declared in zip(info.ch_names, info.get_channel_types(), strict=True)
        if declared in ("eeg", "misc") and (kind := type_from_name(name))
    }
    if retyped:
        retype(info, retyped)
        notes.append(f"Taken by their names for EOG, ECG or EMG: {listing(retyped)}.")

    electrodes = [info["chs"][i] for i in mne.pick_types(info, eeg=True, exclude=())]
    radii = [np.linalg.norm(ch["loc"][:3]) for ch in electrodes if is_located(ch["loc"])]
    known = [ch for ch in electrodes if canonical(ch["ch_name"]) in standard_names()]
    if known and not (radii and HEAD_RADII[0] < np.median(radii) < HEAD_RADII[1]):
        _place(info, [ch["ch_name"] for ch in known])
        cause = "positions are not those of a head in metres" if radii else "has no positions"
        subject = "The recording's electrode" if radii else "The recording"
        notes.append(f"{subject} {cause}: {len(known)} electrodes have their standard ones.")
    return notes


def retype(info: mne.Info, kinds: dict[str, str]) -> None:
    """MNE will not retype a channel that a projector names, so those are set aside meanwhile."""
    projectors = list(info["projs"])
    info["projs"].clear()
    info.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
    info["projs"].extend(projectors)


def _place(info: mne.Info, names: list[str]) -> None:
    standard = mne.channels.make_standard_montage(MONTAGE)
    standard.apply_trans(mne.channels.compute_native_head_t(standard))
    found = standard.get_positions()
    places = {name: found["ch_pos"][standard_names()[canonical(name)]] for name in names}
    landmarks = {name: found[name] for name in ("nasion", "lpa", "rpa")}
    if len(mne.pick_types(info, meg=True)):  # keep the points that place the head in the helmet
        for name, place in places.items():
            info["chs"][info.ch_names.index(name)]["loc"][:3] = place
        return
    montage = mne.channels.make_dig_montage(places, coord_frame="head", **landmarks)
    info.set_montage(montage, on_missing="ignore", verbose="error")
