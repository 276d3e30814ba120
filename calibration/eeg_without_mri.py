"""EEG with no MRI and no digitised positions: the usual case.

python calibration/eeg_without_mri.py run1.edf s01.rtclean
"""

import sys

import rtclean

recording, output = sys.argv[1:]
raw = rtclean.read_recording(recording)  # electrodes get standard positions by their names

model = rtclean.calibrate(raw)
model.save(output)
print(model, *model.notes, sep="\n")
