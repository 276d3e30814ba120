"""The findings of a calibration, in SI units."""

from dataclasses import dataclass

from rtclean.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    """What the variational Bayes fit found, and the hyper-parameters it was given."""

    resistance: Floats  # (n_eog, n_sources): F, in Ω/m
    bias: Floats  # (n_eog,): u, in V
    artifact_variance: Floats  # (n_sources,) in (A·m)²
    cortex_variance: Floats  # (n_dipoles,) in (A·m)², before smoothing
    sensor_noise: Floats  # (n_sensors,) variance 1 / β_B
    eog_noise: Floats  # (n_eog,) variance 1 / β_E
    free_energy: Floats  # (n_iterations + 1,) up to a constant
    converged: bool
    base_variance: float  # ν0, in (A·m)²
    m0: float
    gamma0: float
