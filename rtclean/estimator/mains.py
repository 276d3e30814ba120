"""The stage that finds mains hum: on each channel, sinusoids whose amplitudes vary slowly.

Both 50 and 60 Hz are followed, each with its harmonics, and a line counts where it stands out of
the noise. The lines are fitted to the steps between samples, whose spectrum is nearly flat.
"""

import math
from collections.abc import Sequence

import numpy as np

from rtclean.base.arrays import Floats, Records
from rtclean.base.compiling import Bound, compiled, inner
from rtclean.estimator.constants import corner
from rtclean.estimator.span import EXAMPLES, Span

MAINS = 50.0, 60.0  # Hz
MAINS_WIDTH = 1.5  # Hz, of the band about each line in which hum is sought
MAINS_LEEWAY = 1.2  # Hz: the grid's error, and that of a rate which is 1% off
SIGNIFICANT = 16.0  # a line's power over the noise's in its band, which noise all but never reaches

#: `step` is that of the amplitudes' one-pole filter. Angles are in radians a sample.
SETTINGS = np.dtype([(name, float) for name in ("step", "lock", "leeway", "period", "needed")])
#: `turn` is the phase of the line now, and `undo` takes its difference back to itself.
LINE = np.dtype(
    [("grid", np.int64), ("harmonic", float), ("nominal", float), ("heard", float)]
    + [(name, complex) for name in ("turn", "advance", "undo")]
)
#: The rows of `fit` (n_lines, 5, n_channels): the amplitude, the same when last reviewed, and the
#: share of it that counts as hum.
REAL, IMAGINARY, OLD_REAL, OLD_IMAGINARY, GAIN = range(5)


def mains_lines(
    sfreq: float, n_harmonics: int, others: Sequence[float] = ()
) -> list[tuple[float, int]]:
    """Each mains frequency, and each of the `others`, with the number of each of its harmonics.

    Left out are those that this rate cannot show, and those that fall on an earlier line.
    """
    lines: list[tuple[float, int]] = []
    for base in (*MAINS, *others):
        for harmonic in range(1, max(n_harmonics, int(2 * MAINS[0] / base)) + 1):
            is_new = all(abs(base * harmonic - f * k) > MAINS_WIDTH / 2 for f, k in lines)
            if (is_new or base in MAINS) and base * harmonic + MAINS_WIDTH < sfreq / 2:
                lines.append((base, harmonic))
    return list(dict.fromkeys(lines))


class Mains:
    """Fills the span's hum, and takes it out of the steps."""

    def __init__(
        self, sfreq: float, n_harmonics: int, span: Span, others: Sequence[float] = ()
    ) -> None:
        """The `others` are frequencies in Hz that are followed as the mains are."""
        settings, grids = np.zeros(1, SETTINGS), [*MAINS, *others]
        found = mains_lines(sfreq, n_harmonics, others)
        settings["step"] = corner(MAINS_WIDTH / 2, sfreq)
        settings["period"], settings["needed"] = span.settings["review"], SIGNIFICANT
        settings["lock"] = 1 / sfreq  # a second: a few times the amplitudes' own time
        settings["leeway"] = 2 * np.pi * MAINS_LEEWAY / sfreq
        lines = np.zeros(len(found), LINE)
        for line, (mains, harmonic) in zip(lines, found, strict=True):
            line["grid"], line["harmonic"] = grids.index(mains), harmonic
            line["nominal"], line["turn"] = 2 * np.pi * mains / sfreq, 1
        self._fit = np.zeros((len(lines), GAIN + 1, len(span.off)), np.float32)
        self._rows = np.zeros((3, len(span.off)), np.float32)
        fixed = settings, lines, self._fit, np.zeros(len(grids)), *self._rows
        self.step = Bound(_step, (*fixed, span.steps, span.hum, span.clock), EXAMPLES[2:])

    def restart(self) -> None:
        """The phase is lost, and the frequency is not."""
        self._fit[:], self._rows[:] = 0, 0


@compiled
def _step(
    all_settings: Records,
    lines: Records,
    fit: Floats,
    detuning: Floats,
    last: Floats,
    errors: Floats,
    noise: Floats,
    steps: Floats,
    hum: Floats,
    clocks: Records,
    count: int,
) -> None:
    settings = all_settings[0]
    for t in range(count):
        age, sample, found = clocks[0].since + t, steps[t], hum[t]
        step = max(settings.step, 1 / (age + 2.0 * len(lines) + 1))  # a running mean at first
        if age % int(settings.period) == 0 or step > settings.step:
            _review(settings, lines, fit, detuning, noise, step)
        for i in range(len(found)):
            errors[i], found[i] = sample[i], 0.0
        for k in range(len(lines)):
            line = lines[k]
            line.turn *= line.advance
            _subtract(errors, fit[k], line.turn)
            if line.heard:
                _add(found, fit[k], line.turn * line.undo)
        for k in range(len(lines)):
            _learn(fit[k], errors, 2 * step * lines[k].turn.conjugate())
        pace = np.float32(2 * step)
        for i in range(len(found)):
            noise[i] += pace * (errors[i] * errors[i] - noise[i])
            sample[i] -= found[i] - last[i]
            last[i] = found[i]


@inner
def _subtract(errors: Floats, fit: Floats, turn: complex) -> None:
    cos, sin = np.float32(turn.real), np.float32(turn.imag)
    for i in range(len(errors)):
        errors[i] -= fit[REAL, i] * cos - fit[IMAGINARY, i] * sin


@inner
def _add(hum: Floats, fit: Floats, turn: complex) -> None:
    cos, sin = np.float32(turn.real), np.float32(turn.imag)
    for i in range(len(hum)):
        hum[i] += fit[GAIN, i] * (fit[REAL, i] * cos - fit[IMAGINARY, i] * sin)


@inner
def _learn(fit: Floats, errors: Floats, turn: complex) -> None:
    cos, sin = np.float32(turn.real), np.float32(turn.imag)
    real, imaginary = fit[REAL], fit[IMAGINARY]
    for i in range(len(errors)):
        real[i] += cos * errors[i]
        imaginary[i] += sin * errors[i]


@inner
def _review(
    settings: Records, lines: Records, fit: Floats, detuning: Floats, noise: Floats, step: float
) -> None:
    """Weigh each line against the noise, and retune each grid by how its amplitudes have turned."""
    unknown = np.float32(step > settings.step)  # at first the noise may be the whole signal
    for k in range(len(lines)):
        line, own = lines[k], fit[k]
        needed = settings.needed * (1 - 0.75 * line.heard / len(noise))  # less if all have it
        chance = np.float32(needed * 2 * step)  # unit noise gives an amplitude the power 2 × step
        turned = power = heard = np.float32(0)
        for i in range(len(noise)):
            real, imaginary = own[REAL, i], own[IMAGINARY, i]
            size = real * real + imaginary * imaginary
            doubt = min(chance * (noise[i] + unknown) / (size + np.float32(1e-30)), np.float32(1))
            own[GAIN, i] = gain = (np.float32(1) - doubt * doubt) * (size > 0)
            turned += gain * (imaginary * own[OLD_REAL, i] - real * own[OLD_IMAGINARY, i])
            power += size
            heard += gain
            own[OLD_REAL, i], own[OLD_IMAGINARY, i] = real, imaginary
        line.heard = heard
        if line.harmonic == 1 and heard and step == settings.step:
            tuned = detuning[line.grid] + settings.lock * turned / power
            detuning[line.grid] = min(max(tuned, -settings.leeway), settings.leeway)
        angle = line.harmonic * (line.nominal + detuning[line.grid])
        line.advance = complex(math.cos(angle), math.sin(angle))
        line.undo = 1 / (1 - line.advance.conjugate())
        line.turn /= abs(line.turn)
