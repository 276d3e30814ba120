"""EEG or MEG with an fMRI statistic map, in MNI space, as the prior on the cortex.

python calibration/fmri_prior.py run1.edf zmap.nii.gz s01.rtclean
"""

import sys
from pathlib import Path

import rtclean

recording, statistic_map, output = sys.argv[1:]
raw = rtclean.read_recording(recording).filter(1.0, None, verbose="warning")  # drift is no current

# m0="auto" would select how far to trust the map; restrict=True would trust it wholly.
model = rtclean.calibrate(raw, prior=statistic_map, prior_threshold=3.09, m0=100)
model.save(output)
model.plot_cortex(model.apply_inverse(raw.crop(0, 10))).savefig(Path(output).with_suffix(".png"))
print(model, *model.notes, sep="\n")
