"""Methods and disturbances by name. The command line lists them without loading any."""

METHODS = {
    "adaptive": "lead fields learnt from the data, variances that vary in time",
    "linear": "the same lead fields, as one fixed matrix",
    "rigid": "the papers' dipoles, with EOG and heart as the channels allow",
    "hyvbed": "eye dipoles, with EOG (Fujiwara et al. 2009)",
    "vbed": "eye dipoles, without EOG",
    "extra-dipole": "eye and heart dipoles, without EOG (Morishige et al. 2014)",
    "eog-only": "hyVBED's calibration, then eye currents from the EOG alone",
}

#: What can be removed on request, beside eyes and heart.
DISTURBANCES = "mains", "sensors", "muscle", "movement"
