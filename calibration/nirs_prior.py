"""EEG with a NIRS recording of the same task as the prior on the cortex.

python calibration/nirs_prior.py run1.edf task.snirf CONDITION s01.rtclean
"""

import sys
from pathlib import Path

import mne

import rtclean

recording, snirf, condition, output = sys.argv[1:]
raw = rtclean.read_recording(recording).filter(1.0, None, verbose="warning")  # drift is no current

nirs = mne.io.read_raw_snirf(snirf, verbose="warning")
nirs.annotations.delete(nirs.annotations.description != condition)  # the rest count as the task

model = rtclean.calibrate(raw, prior=nirs, m0=100)
model.save(output)
model.plot_cortex(model.cortex.prior_shape).savefig(Path(output).with_suffix(".png"))
print(model, *model.notes, sep="\n")
