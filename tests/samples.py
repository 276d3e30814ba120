"""Three channels of noise in microvolts, and files made of them."""

import numpy as np

from rtclean.io import xdf
from rtclean.io.description import Channel, Description

NAMES = ["Fp1", "Cz", "Oz"]
DATA = np.random.default_rng(0).normal(0, 20, (2560, 3)).astype(np.float32)
TIMES = 100 + np.arange(2560) / 256


def stream(number, name, kind, values, stamps, sfreq=0.0, format="float32", source="", unit=""):
    channels = (Channel(unit=unit),) * len(values[0])
    description = Description(name, kind, sfreq, format, channels, source)
    chunks = [xdf.stream_header(number, description), xdf.clock_offset(number, stamps[0], 0.0)]
    for start in range(0, len(stamps), 256):
        part = values[start : start + 256], stamps[start : start + 256]
        chunks.append(
            xdf.texts(number, *part) if format == "string" else xdf.samples(number, *part, format)
        )
    return b"".join(chunks)


def marks(raw):
    """Each annotation's sample and text."""
    samples = (raw.annotations.onset - raw.first_time) * raw.info["sfreq"]
    return list(zip(samples.round().astype(int).tolist(), raw.annotations.description, strict=True))
