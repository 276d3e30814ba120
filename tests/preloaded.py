"""What the process has loaded from which `helpers.forked` forks. That saves seconds on each."""

import gc
import os
import sys

import matplotlib.figure
import mne.io
import scipy.signal

import rtclean.calibration
import rtclean.cli
import rtclean.live.engine
import rtclean.whole
from rtclean.cleaning.warming import warm_up
from rtclean.io.frames import standard_montage

LOADED = matplotlib.figure, mne.io.RawArray, scipy.signal, standard_montage(), warm_up(["muscle"])
gc.freeze()


def run(arguments, folder, environment, outputs):
    os.chdir(folder)
    os.environ.update(environment)
    for stream, pipe in zip((sys.stdout, sys.stderr), outputs, strict=True):
        os.dup2(pipe.fileno(), stream.fileno())
    # The old objects still take their descriptors for what they were.
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    sys.exit(rtclean.cli.main(arguments))
