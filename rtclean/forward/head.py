"""What a recording's sensors read from dipoles anywhere in or near the head."""

from functools import cached_property
from typing import Any

import mne
import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import canonical, is_located
from rtclean.forward import dipoles, template
from rtclean.forward.bem import SOFT_TISSUE
from rtclean.forward.coils import Coils, read_coils
from rtclean.forward.placement import place_template

EARS = {"a1": "t9", "a2": "t10", "m1": "tp9", "m2": "tp10"}  # and their nearest 10-05 electrodes


def _landmark(channel: dict[str, Any]) -> str:
    return EARS.get(key := canonical(channel["ch_name"]), key)


def can_place(channel: dict[str, Any]) -> bool:
    """Whether an electrode has a position, or a name that gives it one."""
    return is_located(channel["loc"]) or _landmark(channel) in template.landmarks()


class Head:
    """The template conductor, placed under the picked EEG and MEG channels.

    Each method takes `positions` and `moments` (n_dipoles, 3) in the recording's head frame and
    returns a lead field (n_picks, n_dipoles). EEG rows have no reference yet.
    """

    def __init__(self, info: mne.Info, picks: Indices) -> None:
        self.placement = place_template(info)
        self.is_eeg = np.array(info.get_channel_types(picks)) == "eeg"
        self.coils = None if self.is_eeg.all() else read_coils(info, picks[~self.is_eeg])
        self._places: Floats = np.zeros((0, 3))  # of the electrodes, on the template's scalp
        if self.is_eeg.any():
            places = np.array([self._position(info["chs"][i]) for i in picks[self.is_eeg]])
            self._places = template.scalp().nearest(places)
        self.electrodes = self.placement.to_head(self._places)

    def _position(self, channel: dict[str, Any]) -> Floats:
        if is_located(channel["loc"]):
            return self.placement.to_template(channel["loc"][:3])
        return template.landmarks()[_landmark(channel)]

    @cached_property
    def _transfer(self) -> Floats:
        conductor, scale = template.conductor(), self.placement.scale
        readout = np.zeros((len(self.is_eeg), len(conductor.nodes)))
        if self.is_eeg.any():
            readout[self.is_eeg] = conductor.electrodes(self._places)
        if self.coils:  # Geselowitz: volume currents act as dipoles on the boundaries
            readout[~self.is_eeg] = self.coils.read(
                dipoles.biot_savart,
                self.placement.to_head(conductor.nodes),
                scale**2 * conductor.secondary_moments @ self.placement.rotation.T,
            )
        return conductor.transfer(readout) / scale**2

    def cortical(self, positions: Floats, moments: Floats) -> Floats:
        """Dipoles in the brain: boundary elements for EEG, Sarvas's sphere for MEG."""
        field = np.empty((len(self.is_eeg), len(positions)))
        if self.is_eeg.any():
            field[self.is_eeg] = template.conductor().from_brain(
                self._transfer[self.is_eeg], *self._in_template(positions, moments)
            )
        if self.coils:
            centre = self.placement.to_head(template.HEAD_CENTRE)
            centred = Coils(self.coils.points - centre, self.coils.normals, self.coils.weights)
            field[~self.is_eeg] = centred.read(dipoles.sarvas, positions - centre, moments)
        return field

    def unbounded(self, positions: Floats, moments: Floats) -> Floats:
        """Dipoles with no boundary near them, as in the papers: Biot-Savart and its potential."""
        field = np.empty((len(self.is_eeg), len(positions)))
        if self.is_eeg.any():
            field[self.is_eeg] = dipoles.potential(self.electrodes, positions, moments, SOFT_TISSUE)
        if self.coils:
            field[~self.is_eeg] = self.coils.read(dipoles.biot_savart, positions, moments)
        return field

    def facial(self, positions: Floats, moments: Floats) -> Floats:
        """Dipoles between skull and skin, with the volume currents that those two shape."""
        field = template.conductor().from_scalp(
            self._transfer, *self._in_template(positions, moments)
        )
        if self.coils:
            field[~self.is_eeg] += self.coils.read(dipoles.biot_savart, positions, moments)
        return field

    def _in_template(self, positions: Floats, moments: Floats) -> tuple[Floats, Floats]:
        return self.placement.to_template(positions), moments @ self.placement.rotation
