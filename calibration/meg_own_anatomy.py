"""MEG with a forward model made from the participant's MRI.

python calibration/meg_own_anatomy.py run1_raw.fif s01-fwd.fif s01.rtclean
"""

import sys

import mne

import rtclean

recording, forward, output = sys.argv[1:]
# If the eyes' centres have been read off the MRI, add eyes=[left, right] in head coordinates.
model = rtclean.calibrate(recording, forward=mne.read_forward_solution(forward))
model.save(output)
print(model, *model.notes, sep="\n")
