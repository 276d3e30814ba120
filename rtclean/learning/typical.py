"""The model to start from: a calibration on a made-up recording of a typical head."""

from dataclasses import replace

import mne
import numpy as np

from rtclean.base.arrays import Floats, Indices
from rtclean.base.channels import canonical
from rtclean.cleaning.artifact import ArtifactFilter
from rtclean.forward.head import Head
from rtclean.forward.organs import Organs
from rtclean.inference.background import assumed_background
from rtclean.inference.evidence import UNBOUNDED_EEG, UNBOUNDED_MEG
from rtclean.learning.refitting import Refitter, quietly
from rtclean.model import Model
from rtclean.screening.sensors import is_placed, usable_sensors
from rtclean.simulate import BACKGROUND, ingredients

DURATION = 30.0  # s
# In units of the brain's background, as 21 people show them on 4 to 64 electrodes.
SIZE = 1.7  # of it all, over the simulation's own background
BLINK, GLANCE, RESTING_EYES = 4.5, 0.5, 0.2
NOISE = 0.3  # of each sensor, and of the reference: generous, as this head is not the real one
#: A blink's mean over the electrodes, over its deviation: against the ears or mastoids, and against
#: the forehead, as on a headband.
COMMON, HEADBAND_COMMON = 0.9, -0.7
HEADBAND = {"tp9", "af7", "af8", "tp10"}
NOTE = "This is a typical head. Nothing has been learnt of the person yet."


def typical_model(refitter: Refitter) -> Model:
    """With electrodes whose places are unknown, it passes everything through."""
    info = refitter.info
    sensors = np.array(usable_sensors(info, []))
    sizes = SIZE * np.array([BACKGROUND[kind] for kind in info.get_channel_types(sensors)])
    if not is_placed(info):
        return _idle(info, sensors, sizes)
    data = np.zeros((info["nchan"], round(DURATION * info["sfreq"])))  # flat leads are left out
    with quietly():
        data[sensors] = sizes[:, None] * _session(info, sensors, data.shape[1])
        model = refitter.fit(data, with_heart=False).complete()
    return replace(model, notes=[NOTE])


def rescaled(model: Model, factor: float) -> Model:
    """For a person whose background is larger by this factor, and whose eyes are no other."""
    artifact, old = model.artifact, model.artifact.tracking
    tracking = old and replace(
        old,
        resting_power=factor**2 * old.resting_power,
        resting_fast_power=factor**2 * old.resting_fast_power,
        ceilings=factor * old.ceilings,
    )
    spread, precision = factor * artifact.spread, artifact.precision / factor**2
    artifact = replace(artifact, spread=spread, precision=precision, tracking=tracking)
    return replace(model, artifact=artifact)


def _session(info: mne.Info, sensors: Indices, n_times: int) -> Floats:
    head, kinds = Head(info, sensors), np.array(info.get_channel_types(sensors))
    usual = np.array([BACKGROUND[kind] for kind in kinds])[:, None]

    def sized(field: Floats) -> Floats:
        """Against the average, and with a deviation of 1 in EEG and in MEG."""
        field = field / usual
        for is_eeg in np.unique(head.is_eeg):
            part = field[head.is_eeg == is_eeg]
            part = part - is_eeg * part.mean(axis=0)
            field[head.is_eeg == is_eeg] = part / np.sqrt(np.mean(np.sum(part**2, axis=1)))
        return field

    bounded, unbounded = (
        sized(field[:, :3] + field[:, 3:]) for field in Organs(head, None, None).eye_physics.rigid
    )
    share = np.where(head.is_eeg, UNBOUNDED_EEG, UNBOUNDED_MEG)[:, None]
    right, forward, up = (usual * ((1 - share) * bounded + share * unbounded)).T[:, :, None]
    is_headband = {canonical(info.ch_names[i]) for i in sensors} <= HEADBAND
    common = head.is_eeg[:, None] * (HEADBAND_COMMON if is_headband else COMMON)
    made = ingredients(head, n_times, info["sfreq"])
    noise = made.noise(len(sensors) + 3)
    data = sized(made.cortex) @ made.noise(made.cortex.shape[1])
    data += NOISE * (noise[3:] + head.is_eeg[:, None] * noise[2])
    data += (sized(up + forward / 2) + common) * (BLINK * made.lid + RESTING_EYES * noise[0])
    data += sized(right) * (GLANCE * made.gaze[0] + RESTING_EYES / 2 * noise[1])
    return data


def _idle(info: mne.Info, sensors: Indices, sizes: Floats) -> Model:
    precision, patterns = np.diag(sizes**-2.0), sizes[:, None]
    artifact = ArtifactFilter(
        sensors=sensors,
        leads=sensors[:0],
        patterns=patterns,
        weights=np.zeros((1, len(sensors))),
        offset=np.zeros(1),
        readout=np.zeros((2, 1)),
        current_names=["eye_horizontal", "eye_vertical"],
        spread=sizes,
        precision=precision,
        tracking=None,
        background=assumed_background(precision, sizes, patterns),
    )
    note = "The electrodes' places are unknown and no blink has been learnt, so nothing is removed."
    kinds = info.get_channel_types()
    return Model(
        list(info.ch_names), kinds, info["sfreq"], "adaptive", "none", [note], artifact, None, None
    )
