"""The simulation of Morishige et al. 2014, on the template head. All data are simulated.

208 of CTF's axial gradiometers record 90 trials of 4.4 s at 250 Hz. Five pairs of cortical areas
carry sinusoids in proportion to a made-up fMRI map; the eyes carry the same sinusoids, and the
heart white noise. Amplitudes are the paper's, per area of cortex. The false-positive prior adds two
areas that are silent. PCA and ICA drop the two components most like the true artifacts, and each
method selects its own hyper-parameters, once, on the correct prior.

The data are made twice: in the head that the inverse assumes, as in the paper, and in another.
"""

import time
import warnings
from dataclasses import replace

import heads
import mne
import numpy as np
import study
from scipy import linalg
from threadpoolctl import threadpool_limits

import rtclean
from rtclean.base.arrays import Floats
from rtclean.forward import template
from rtclean.forward.cortex import template_cortex
from rtclean.forward.head import Head
from rtclean.forward.organs import Organs
from rtclean.inference import hyper, vb
from rtclean.simulate import meg_info

SFREQ, TIMES = 250.0, np.arange(-100, 1000) / 250.0
#: MNI coordinates (mm) on the right, each with its frequency: LOTC, IPC, PreCC, MSFC and V3.
AREAS = {(46, -68, 4): 3, (26, -58, 54): 5, (36, -6, 50): 7, (8, 4, 56): 11, (22, -90, 16): 2}
SILENT, AREA_WIDTH = (58, -22, 2), 0.008
PAPER_DIPOLES, AMPLITUDE, FLUCTUATION, SPONTANEOUS = 20004, 200e-12, 20e-12, 4e-12
EYE, HEART, NOISE = 7.07e-9, np.array([3.15e-6, 1.58e-6, 1.05e-6]), 70.29e-15
PAPER_EYES = 11.27, 9.27, 7.59, 7.03, 8.75, 7.73


class Experiment:
    def __init__(self, n_dipoles: int, n_trials: int, other_head: bool) -> None:
        helmet = meg_info(SFREQ, "ctf275")
        self.info = mne.pick_info(helmet, np.linspace(0, helmet["nchan"] - 1, 208).astype(int))
        head, rng = Head(self.info, np.arange(208)), np.random.default_rng(0)
        self.cortex = template_cortex(head, n_dipoles, 0.008)
        organs = Organs(head, template.EYES + heads.SHIFT if other_head else None, None)
        field = (
            heads.another(self.info, self.cortex.sites) if other_head else self.cortex.lead_field
        )
        self.fields = np.hstack([organs.rigid_eyes(), organs.rigid_heart()])
        maps = np.array([self.blob(centre) for centre in AREAS])
        self.activity, share = maps.sum(axis=0), PAPER_DIPOLES / n_dipoles
        waves = np.sin(2 * np.pi * np.sqrt(list(AREAS.values()))[:, None] * TIMES) * (TIMES >= 0)
        self.mean_currents = share * AMPLITUDE * maps.T @ waves
        jitter = np.sqrt(share) * np.hypot(FLUCTUATION * (self.activity > 0), SPONTANEOUS)
        # Independent currents on all dipoles reach the sensors as noise of this covariance.
        root = np.linalg.cholesky((part := field * jitter) @ part.T + NOISE**2 * np.eye(208))
        saccades = rng.normal(size=(n_trials, 6, len(AREAS))) @ waves
        eyes = saccades / saccades.std() + rng.normal(size=saccades.shape)
        eyes *= EYE / eyes.std(axis=(0, 2), keepdims=True)
        heart = HEART[:, None] * rng.normal(size=(n_trials, 3, len(TIMES)))
        self.artifact = self.fields @ np.concatenate([eyes, heart], axis=1)
        self.data = root @ rng.normal(size=self.artifact.shape) + self.artifact
        self.data += field @ self.mean_currents
        self.variances = self.mean_currents.var(axis=1) + jitter**2

    def true_m0(self, base: float, smoothed: bool) -> float:
        """The m0 whose prior gives the active area its true variance (Eq. 17).

        m0 scales the sources before they are smoothed, which lowers the currents' variance.
        """
        active = self.activity > 0
        spread = self.cortex.smoothing.power(2).T @ active if smoothed else active
        return 1 + (self.variances[active].sum() / base - spread.sum()) / (
            spread @ self.activity**2
        )

    def blob(self, centre: tuple[int, int, int]) -> Floats:
        places = template.from_mni(np.array([centre, centre]) * [[-1, 1, 1], [1, 1, 1]] / 1000)
        distances = np.linalg.norm(self.cortex.sites.points[:, None] - places, axis=2).min(axis=1)
        values = np.exp(-0.5 * (distances**2 - distances.min() ** 2) / AREA_WIDTH**2)
        return values * (values > 0.3)

    def plain(self, data: Floats, priors: list[Floats]) -> list[Floats]:
        """Mean cortical currents under each prior, with no dipole outside the brain."""
        gain, none = self.cortex.lead_field @ self.cortex.smoothing, np.zeros((208, 0))

        def moments(trials: Floats) -> Floats:
            samples = np.hstack(list(trials))
            return linalg.block_diag(samples @ samples.T / samples.shape[1], 1)

        base = hyper.minimum_norm(moments(data[:, :, TIMES < 0])[:-1, :-1], gain, none)[0]
        average, flat = data.mean(axis=0), np.full(gain.shape[1], base)
        problem = vb.Problem(moments(data), data[:, 0].size, gain, none, none[:0] > 0, flat, 0.0)
        search = hyper.Search(base, priors[0], moments(average[None]))
        choice, _ = search.run(problem, vb.initial_parameters(problem, None))
        shapes = (hyper.prior_shape(prior, choice.m0) for prior in priors)
        fits = (
            vb.fit(replace(choice.problem, prior_variance=base * s), tolerance=1e-5) for s in shapes
        )
        return [self.cortex.smoothing @ (fit.cortical_filter(gain) @ average) for fit in fits]

    def without_two(self, mixing: Floats, unmixing: Floats) -> Floats:
        power = np.sum((unmixing @ self.artifact[0]) ** 2, axis=1) * np.sum(mixing**2, axis=0)
        worst = np.argsort(power)[-2:]
        return self.data - mixing[:, worst] @ (unmixing[worst] @ self.data)

    def denoised(self) -> dict[str, Floats]:
        from picard import picard

        samples = np.hstack(list(self.data))[:, ::5] / NOISE
        axes = np.linalg.eigh(samples @ samples.T)[1]
        whitening, rotation, _ = picard(samples, n_components=20, ortho=False, random_state=0)
        unmixing = rotation @ whitening
        return {
            "VB": self.data,
            "PCA + VB": self.without_two(axes, axes.T),
            "ICA + VB": self.without_two(np.linalg.pinv(unmixing), unmixing),
        }


def run(quick: bool, other_head: bool, checks: study.Checks) -> None:
    n_dipoles = 1284 if quick else 5124
    made = Experiment(n_dipoles, 30 if quick else 90, other_head)
    head = "Another head" if other_head else "The same head"
    epochs, rivals, rows = mne.EpochsArray(made.data, made.info, tmin=TIMES[0]), made.denoised(), []
    truth = made.mean_currents
    priors = {"correct": made.activity, "false-positive": made.activity + made.blob(SILENT)}
    with threadpool_limits(1):
        plain = [made.plain(data, list(priors.values())) for data in rivals.values()]
    settings = {"m0": "auto"}
    for (name, activity), *theirs in zip(priors.items(), *plain, strict=True):
        start = time.process_time()
        model = rtclean.calibrate(
            epochs, method="extra-dipole", n_dipoles=n_dipoles, prior=activity, **settings
        )
        seconds, found = time.process_time() - start, model.estimates
        ours = model.apply_inverse(epochs.average()).data
        settings = {"m0": found.m0, "gamma0": found.gamma0}
        errors = [1e12 * np.sqrt(np.mean((currents - truth) ** 2)) for currents in (ours, *theirs)]
        likeness = np.corrcoef(ours.std(axis=1), truth.std(axis=1))[0, 1]
        rows.append([name.capitalize(), *(f"{error:.1f}" for error in errors), likeness])
        label = f"{head}, {name}"
        checks.at_most(f"{label}: RMSE over the best rival's", errors[0] / min(errors[1:]), 1)
        if not other_head:
            checks.at_least(f"{label}: spatial correlation (paper: 0.77)", likeness, 0.77)
        if other_head or name != "correct":
            continue
        deviations, true_m0 = (
            np.sqrt(found.artifact_variance),
            made.true_m0(found.base_variance, True),
        )
        chosen = [
            *(
                [f"{n}, nA·m", 1e9 * EYE, 1e9 * d, f"{p} of 7.07"]
                for n, d, p in zip(model.current_names, deviations, PAPER_EYES, strict=False)
            ),
            ["m0", true_m0, found.m0, "13.06 of 12.95"],
            ["m0, were there no smoothing", made.true_m0(found.base_variance, False), "", ""],
            ["gamma0", "", found.gamma0, "1e+06"],
        ]
        caption = (
            f"The hyper-parameters that rtclean selects, in {seconds:.0f} s of processor time."
        )
        study.table("selection", caption, ["Parameter", "True", "Selected", "Published"], chosen)
        off = np.exp(np.abs(np.log([*deviations[:6] / EYE, found.m0 / true_m0])))
        checks.at_most("Worst eye deviation, factor off", off[:6].max(), 1.6)
        checks.at_most("m0, factor off", off[6], 1.5)
        checks.at_most("Calibration with selection, s", seconds, 300)
    header = ["Prior", "Extra-dipole", *rivals, "Spatial correlation"]
    study.table(
        "another head" if other_head else "same head",
        f"The RMS error of {n_dipoles:,} currents in pA·m, with data made in {head.lower()}.",
        header,
        rows,
    )


if __name__ == "__main__":
    arguments, checks = study.parser(__doc__).parse_args(), study.Checks()
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", module="picard")
    for other in (False,) if arguments.quick else (False, True):
        run(arguments.quick, other, checks)
    checks.finish()
