"""Clean inside mne-lsl: all that reads its buffer then gets clean data.

python examples/mne_lsl_callback.py s01.rtclean EEG uV
"""

import sys
import time

from mne_lsl.stream import StreamLSL

import rtclean


def connect(model: rtclean.Model, name: str, unit: str) -> StreamLSL:
    stream = StreamLSL(bufsize=10, name=name).connect(timeout=30)
    # Pick channels before this, and leave mne-lsl's filters off: they would run first.
    cleaner = model.cleaner(
        stream.ch_names, sfreq=stream.info["sfreq"], unit=unit, samples_first=True
    )
    stream.add_callback(lambda data, stamps, info: (cleaner.process(data), stamps))
    return stream


if __name__ == "__main__":
    path, name, unit = sys.argv[1:]
    clean = connect(rtclean.load_model(path), name, unit)
    while True:
        time.sleep(1)
        print(f"{clean.get_data(1)[0].std(axis=1).mean():.3g} {unit}", flush=True)
