"""Which key of the model file holds which field of a model.

The keys on the left belong to the format, and never change: see docs/model-file.md. The
names on the right belong to the code, and follow it.
"""

from dataclasses import dataclass
from typing import Any

from rtclean.cleaning.artifact import ArtifactFilter, Background, NoiseSums, Sums, Tracking
from rtclean.cleaning.filters import Filters
from rtclean.cleaning.stimulation import Stimulation
from rtclean.cortex.inverse import CorticalFilter, EvenPrior
from rtclean.estimator.heart import HeartFilters, HeartSums
from rtclean.estimator.network import Network
from rtclean.estimator.patterns import EyeFilters, EyeSums
from rtclean.estimator.prior import Prior
from rtclean.forward.sites import Sites
from rtclean.inference.estimates import Estimates
from rtclean.model.archive import Entries
from rtclean.model.contents import Contents
from rtclean.model.origin import Origin


@dataclass(frozen=True)
class Part:
    """A record, and its field for each key. The key of a part is stored only for None."""

    kind: type
    fields: dict[str, "str | tuple[str, Part]"]


BACKGROUND = Part(
    Background,
    {
        "noise/scale": "scale",
        "noise/fields": "fields",
        "noise/noise": "noise",
        "noise/power": "power",
        "noise/residual_power": "residual_power",
        "noise/null_space": "null_space",
    },
)
EYES = Part(
    EyeFilters,
    {
        "eyes/patterns": "patterns",
        "eyes/fields": "fields",
        "eyes/weights": "weights",
        "eyes/noise": "noise",
        "eyes/seconds": "seconds",
        "eyes/heights": "heights",
        "eyes/precision": "precision",
        "eyes/size": "size",
        "eyes/late": "late",
        "eyes/overlap": "overlap",
    },
)
HEART = Part(
    HeartFilters,
    {
        "heart/patterns": "patterns",
        "heart/weights": "weights",
        "heart/resting": "resting",
        "heart/response": "response",
    },
)
TRACKING = Part(
    Tracking, {"eyes": ("eyes", EYES), "heart": ("heart", HEART), "currents/readout": "readout"}
)
NETWORK = Part(
    Network,
    {
        "network/first": "first",
        "network/memory": "memory",
        "network/hidden": "hidden",
        "network/last": "last",
    },
)
PRIOR = Part(
    Prior,
    {
        "prior/groups": "groups",
        "prior/templates": "templates",
        "prior/cortex": "cortex",
        "prior/rigid": "rigid",
        "prior/scattered": "scattered",
        "prior/precisions": "precisions",
        "prior/reference": "reference",
        "prior/gaze": "gaze",
        "prior/chest": "chest",
        "prior/cortex_share": "cortex_share",
        "prior/frontal_cost": "frontal_cost",
    },
)
EYE_SUMS = Part(
    EyeSums,
    {
        "eye_sums/covariances": "covariances",
        "eye_sums/seconds": "seconds",
        "eye_sums/late": "late",
        "eye_sums/size": "size",
        "eye_sums/patterns": "patterns",
        "eye_sums/weights": "weights",
        "eye_sums/cortical": "cortical",
        "eye_sums/shares": "shares",
    },
)
HEART_SUMS = Part(
    HeartSums,
    {
        "heart_sums/seconds": "seconds",
        "heart_sums/moments": "moments",
        "heart_sums/resting": "resting",
        "heart_sums/patterns": "patterns",
    },
)
NOISE_SUMS = Part(
    NoiseSums,
    {
        "sums/seconds": "times",
        "sums/covariances": "covariances",
        "sums/sizes": "sizes",
        "sums/spreads": "spreads",
        "sums/residuals": "residuals",
        "sums/factors": "factors",
    },
)
SUMS = Part(
    Sums,
    {
        "eye_sums": ("eyes", EYE_SUMS),
        "heart_sums": ("heart", HEART_SUMS),
        "sums": ("noise", NOISE_SUMS),
        "sums/powers": "powers",
    },
)
ARTIFACT = Part(
    ArtifactFilter,
    {
        "artifact/sensors": "sensors",
        "artifact/leads": "leads",
        "artifact/patterns": "patterns",
        "artifact/weights": "weights",
        "artifact/offset": "offset",
        "artifact/readout": "readout",
        "artifact/current_names": "current_names",
        "artifact/spread": "spread",
        "artifact/precision": "precision",
        "artifact/tracking": ("tracking", TRACKING),
        "artifact/background": ("background", BACKGROUND),
        "artifact/remove": "remove",
        "artifact/left_out": "left_out",
        "artifact/interpolation": "interpolation",
        "artifact/prior": ("prior", PRIOR),
        "artifact/sums": ("sums", SUMS),
        "artifact/strength": "strength",
        "artifact/network": ("own_network", NETWORK),
        "artifact/fitted_with": "fitted_with",
    },
)
SITES = Part(
    Sites,
    {
        "sites/kind": "kind",
        "sites/subject": "subject",
        "sites/vertices": "vertices",
        "sites/sizes": "sizes",
        "sites/points": "points",
        "sites/normals": "normals",
        "sites/triangles": "triangles",
        "sites/parcels": "parcels",
        "sites/parcel_names": "parcel_names",
    },
)
EVEN = Part(
    EvenPrior,
    {
        "even/variances": "variances",
        "even/whitener": "whitener",
        "even/resting": "resting",
        "even/knows_noise": "knows_noise",
    },
)
CORTEX = Part(
    CorticalFilter,
    {
        "cortex/weights": "weights",
        "cortex/lead_field": "lead_field",
        "cortex/sites": ("sites", SITES),
        "cortex/even": ("even", EVEN),
        "cortex/is_papers": "is_papers",
        "cortex/whitener": "whitener",
        "cortex/regularisation": "regularisation",
        "cortex/prior_shape": "prior_shape",
        "cortex/smoothing_places": "smoothing_places",
        "cortex/smoothing_values": "smoothing_values",
    },
)
ESTIMATES = Part(
    Estimates,
    {
        "estimates/resistance": "resistance",
        "estimates/bias": "bias",
        "estimates/artifact_variance": "artifact_variance",
        "estimates/cortex_variance": "cortex_variance",
        "estimates/sensor_noise": "sensor_noise",
        "estimates/eog_noise": "eog_noise",
        "estimates/free_energy": "free_energy",
        "estimates/converged": "converged",
        "estimates/base_variance": "base_variance",
        "estimates/m0": "m0",
        "estimates/gamma0": "gamma0",
    },
)
FILTERS = Part(
    Filters,
    {
        "filters/highpass": "highpass",
        "filters/lowpass": "lowpass",
        "filters/reference": "reference",
    },
)
STIMULATION = Part(
    Stimulation, {"stimulation/interference": "interference", "stimulation/trigger": "trigger"}
)
ORIGIN = Part(
    Origin, {"origin/source": "source", "origin/recorded": "recorded", "origin/version": "version"}
)
MODEL = Part(
    Contents,
    {
        "ch_names": "ch_names",
        "ch_types": "ch_types",
        "ch_positions": "ch_positions",
        "sfreq": "sfreq",
        "method": "method",
        "variant": "variant",
        "notes": "notes",
        "artifact": ("artifact", ARTIFACT),
        "cortex": ("cortex", CORTEX),
        "estimates": ("estimates", ESTIMATES),
        "filters": ("filters", FILTERS),
        "recorded_reference": "recorded_reference",
        "stimulation": ("stimulation", STIMULATION),
        "origin": ("origin", ORIGIN),
    },
)


def entries_of(record: object, part: Part = MODEL) -> Entries:
    """What the file is to hold."""
    entries: Entries = {}
    for key, field in part.fields.items():
        name, inner = (field, None) if isinstance(field, str) else field
        value = getattr(record, name)
        entries |= entries_of(value, inner) if inner and value is not None else {key: value}
    return entries | getattr(record, "retired", {})


def fields_from(entries: Entries, part: Part = MODEL) -> dict[str, Any]:
    """The arguments that make the record. Raises `KeyError` for an entry that is missing."""
    fields = {}
    for key, field in part.fields.items():
        name, inner = (field, None) if isinstance(field, str) else field
        if inner and key not in entries:
            fields[name] = inner.kind(**fields_from(entries, inner))
        else:
            fields[name] = entries[key]
    return fields
