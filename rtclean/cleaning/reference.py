"""The step from one input sample to one output sample, in plain NumPy and with dense matrices.

This is the method as docs/method.md states it, and the compiled stages are tested against it. It
leaves out what they do about faults (`sensors.py`), and removes eyes and heart alone. The other
half, which learns the slow parameters, is in `inference/learning.py` and `renewal.py`.

    y = b + hum + G j + cortex + disturbance + noise

Every row is in units of `Background.scale`. A *look* is a sample at which variances are set.
"""

import numpy as np

from rtclean.base.arrays import Floats
from rtclean.cleaning.artifact import Background, Tracking
from rtclean.estimator import constants as c
from rtclean.estimator.constants import corner, pole


def odds_share(odds: Floats | float) -> Floats:
    """From 0 to 1, and a half where the odds are even."""
    return np.asarray(odds / (1 + odds))


class Reference:
    """One stream's state."""

    def __init__(
        self, background: Background, tracking: Tracking, has_ecg: bool, sfreq: float
    ) -> None:
        self._scale, self._stride, self._age = background.scale, c.look_stride(sfreq), 0
        self._last: Floats | None = None
        self._hum = Hum(len(self._scale), sfreq)
        self._baselines = Baselines(background, sfreq)
        self._sources = Sources(background, tracking, has_ecg, sfreq)
        self._guard = Guard(background, tracking, sfreq)

    def step(self, sample: Floats) -> Floats:
        """The rows in SI units, less the artifact."""
        moved = (sample - (sample if self._last is None else self._last)) / self._scale
        age, is_look = self._age, self._age % self._stride == 0
        self._last, self._age = sample, age + 1
        rows = self._baselines
        rows.step(moved - self._hum.step(moved, age), age, is_look)
        field, absorbed = self._sources.step(rows, age, is_look)
        if is_look:
            self._guard.look(sample / self._scale, rows.signal, absorbed, field)
        field = self._guard.allowed(field)
        return sample - self._scale * np.pad(field, (0, len(sample) - len(field)))


class Hum:
    """On each row, sinusoids at the mains' lines whose amplitudes vary slowly."""

    def __init__(self, n_rows: int, sfreq: float) -> None:
        mains, self._harmonics = np.reshape(c.mains_lines(sfreq, 2), (-1, 2)).T
        self._nominal = 2 * np.pi * mains / sfreq
        self._grids = [c.MAINS.index(line) for line in mains]
        self._sfreq, self._detuning = sfreq, np.zeros(len(c.MAINS))
        self._turns, self._angles = np.ones(len(mains), complex), self._nominal * self._harmonics
        self._amplitudes, self._old = np.zeros((2, len(mains), n_rows), complex)
        self._gains, self._noise, self._last = np.zeros((len(mains), n_rows)), np.zeros(n_rows), 0.0

    def step(self, moved: Floats, age: int) -> Floats:
        """How far the hum has moved since the last sample, given how far the rows have."""
        usual = corner(c.MAINS_WIDTH / 2, self._sfreq)
        step = max(usual, 1 / (age + 2 * len(self._turns) + 1))
        if age % c.settings(self._sfreq)["review"][0] == 0 or step > usual:
            self._review(step, step > usual)
        self._turns = self._turns * np.exp(1j * self._angles)
        error = moved - (self._turns @ self._amplitudes).real
        hum = (
            self._turns / (1 - np.exp(-1j * self._angles)) @ (self._gains * self._amplitudes)
        ).real
        self._amplitudes = self._amplitudes + 2 * step * np.outer(self._turns.conj(), error)
        self._noise += 2 * step * (error**2 - self._noise)
        last, self._last = self._last, hum
        return hum - last

    def _review(self, step: float, is_young: bool) -> None:
        """A line counts where it stands out of the noise. Its turning retunes its grid."""
        powers, leeway = np.abs(self._amplitudes) ** 2, 2 * np.pi * c.MAINS_LEEWAY / self._sfreq
        needed = c.SIGNIFICANT * (1 - 0.75 * self._gains.mean(axis=1, keepdims=True))
        doubt = needed * 2 * step * (self._noise + is_young) / (powers + 1e-30)
        self._gains = (1 - doubt.clip(max=1) ** 2) * (powers > 0)
        turned = np.sum(self._gains * (self._amplitudes * self._old.conj()).imag, axis=1)
        for k in np.flatnonzero((self._harmonics == 1) & (not is_young)):
            tuned = self._detuning[self._grids[k]] + turned[k] / powers[k].sum() / self._sfreq
            self._detuning[self._grids[k]] = np.clip(tuned, -leeway, leeway)
        self._angles = self._harmonics * (self._nominal + self._detuning[self._grids])
        self._old = self._amplitudes


class Baselines:
    """A level and a slope for each row; and what they leave, without its disturbances."""

    def __init__(self, background: Background, sfreq: float) -> None:
        self._sfreq, self._stride = sfreq, c.look_stride(sfreq)
        self.slow, self.fast = (Disturbances(background, band, sfreq) for band in range(2))
        self._waves, *zeros = np.zeros((12, len(background.scale)))
        self._level, self._smooth, self._slope, self._lasting, self._kept, *rest = zeros
        self._low, self._calm_low, self.signal, self.calm, self.band, self.calm_band = rest
        self.pace = 0.0

    def step(self, moved: Floats, age: int, is_look: bool) -> None:
        """At first a baseline is the line through all samples so far."""
        sfreq, usual = self._sfreq, 2 * np.pi * c.LEVEL_CORNER / self._sfreq
        self.pace = max(usual, 4 / (age + 4 + 0.1 * sfreq))
        self.signal = self._level + moved - self._slope
        self._smooth += corner(c.BAND[1], sfreq) * (self.signal - self._smooth)
        fast = self.signal - self._smooth
        slow_found: Floats = np.zeros(len(moved))
        found = slow_found
        is_loud = (fast**2 > c.LIMIT * c.LEAP * self.fast.power).any()
        if is_look or is_loud or self.slow.is_disturbed or self.fast.is_disturbed:
            slow_found = self.slow.step(self._smooth, age, self.slow.calm)
            found = slow_found + self.fast.step(fast, age, self.slow.calm)
        self.calm = self.signal - found

        # A disturbance stays out of the baseline, unless it lasts. Drift goes in sooner.
        kept = self._kept * found * (self.pace == usual)
        self._level = self.signal - self.pace * (self.signal - kept)
        if is_look:
            rate, turn = sfreq / self._stride, usual * 2 * np.pi * c.SLOPE_CORNER / sfreq
            turn = max(turn, 6 / (age + 4 + 0.6 * sfreq) ** 2)
            self._slope += self._stride * turn * (self.signal - kept)
            loud = odds_share(self.slow.loudness / self.slow.power)
            self._lasting += pole(c.LASTING, rate) * (loud - self._lasting)
            drift = odds_share((self.slow.loudness / (c.DRIFT * self._waves + 1e-12)) ** 2)
            self._kept = 1 - self._lasting**8 * (1 + c.HASTE * drift)
            self._low += corner(c.BAND[0], rate) * (self._smooth - self._low)
            self._calm_low += corner(c.BAND[0], rate) * (self._smooth - slow_found - self._calm_low)
            self.band = self._smooth - self._low
            self._waves += pole(c.NOISE_MEMORY[0], rate) * (self.band**2 - self._waves)
            self.calm_band = self._smooth - slow_found - self._calm_low


class Disturbances:
    """One band, whose covariance is Σ + diag(v) + U U'. In a tidy recording v and U are zero."""

    def __init__(self, background: Background, band: int, sfreq: float) -> None:
        fields, self.power = background.fields[band], background.power[band]
        self._resting = fields @ fields.T + np.diag(background.noise[band])
        self._precision = np.linalg.inv(self._resting)
        self._modelled, self._usual = 1 / np.diag(self._precision), background.residual_power[band]
        self._band, self._settings = band, c.settings(sfreq)[0]
        self._sensors = slice(len(background.null_space))
        self.v, self._residual, self.loudness = np.zeros((3, len(fields)))
        self._patterns = np.zeros((c.N_PATTERNS, len(fields)))
        self.calm, self.is_disturbed = 0.0, False

    def step(self, x: Floats, age: int, slow_power: float) -> Floats:
        """The disturbance's posterior mean."""
        settings, spread = self._settings, 1 / np.diag(self._precision)
        step = settings["noise_steps"][self._band] * (age % settings["stride"] == 0)
        # The α-step. A row's residual is what the others do not predict of it. One leap gives its
        # neighbours a residual too, so the largest takes most of the blame.
        power = (self._precision @ x * spread) ** 2
        blame = (power / spread) ** 4
        leap = power / c.LEAP * blame / (blame.sum() + 1e-100)
        self._residual = np.maximum(self._residual + step * (power - self._residual), leap)
        bound = c.LIMIT * self._usual + (spread - self.v - self._modelled).clip(0)
        bound += c.MODEL_ERROR * max(self.calm, 0.2 * slow_power)
        v = 2 * self._modelled * (self._residual / bound - 1).clip(0)

        # The inverse is renewed at each review, and at once where v has grown by half.
        if is_review := age % settings["review"] == 0:
            size = np.sqrt(c.PATTERN_VARIANCE[self._band]) * self._breadth()
            self._patterns[age // settings["review"] % c.N_PATTERNS] = size * x
        if is_review or (v > 1.5 * self.v + self._modelled / 2).any():
            self.v, self.is_disturbed = v, bool(v.any() or self._patterns.any())
            self._precision = np.linalg.inv(self._resting + self._covariance())
        found = self._covariance() @ self._precision @ x
        self.loudness += step * (found**2 - self.loudness)
        if step:
            now = float(np.var((x - found)[self._sensors]))
            self.calm = max(now, self.calm + 2 * step * (now - self.calm))
        return found

    def _covariance(self) -> Floats:
        return np.diag(self.v) + self._patterns.T @ self._patterns

    def _breadth(self) -> float:
        """From 0 if a few sensors are disturbed to 1 if many are."""
        loudness, power = self.loudness[self._sensors], self.power[self._sensors]
        count = odds_share((loudness / (power + c.ECHO * loudness.max())) ** 2).sum()
        return float(np.clip(count / (c.FEW * max(1, len(power) / 18)) - 1, 0, 1))


class Sources:
    """The currents of eyes and heart. Each has a variance below its split, and one above."""

    def __init__(
        self, background: Background, tracking: Tracking, has_ecg: bool, sfreq: float
    ) -> None:
        self._model, self._sfreq, self._has_ecg = tracking, sfreq, has_ecg
        self._rate, self._n = sfreq / c.look_stride(sfreq), len(background.null_space)
        self._size, count = background.power[0, : self._n].mean(), len(tracking.patterns)
        self._is_eye = np.arange(count) < tracking.n_eye
        self._kinds = np.where(self._is_eye, np.arange(count), 3)
        self._cortex, self._eyes, self._brain = self._size, c.PRIOR_EVIDENCE[0], 0.0
        self._noise = self._alert = self._common_power = 0.0
        self._ecg = np.zeros(c.ECG_STAGES + 1)
        self._absorbed, self._below, self._low, self._above, *rest = np.zeros((7, count))
        self._muscle, self._common, self._common_weight = rest
        self._activity, self._held = np.zeros((2, 2, count))

    def step(self, rows: Baselines, age: int, is_look: bool) -> tuple[Floats, Floats]:
        """Their field, and how much of it has gone into the baselines."""
        model, is_eye, sfreq = self._model, self._is_eye, self._sfreq
        if is_look:
            self._weigh(rows, round(age * self._rate / sfreq))
        with_ecg = self._has_ecg and not rows.fast.v[-1]
        self._ecg[0] = rows.calm[-1] * with_ecg
        for j in range(1, len(self._ecg)):
            self._ecg[j] += pole(c.ECG_STAGE_TIME, sfreq) * (self._ecg[j - 1] - self._ecg[j])
        predicted = np.append(np.zeros(model.n_eye), model.ecg_response @ self._ecg)
        filtered = model.weights @ rows.calm
        z = filtered + self._absorbed - predicted

        # The α-step: each source's power, against what the rest of the cap shows now.
        self._below += corner(np.take(c.SPLITS, self._kinds // 3), sfreq) * (z - self._below)
        self._low += corner(c.BAND[0], sfreq) * (self._below - self._low)
        edge = np.where(is_eye, corner(2 * c.BAND[1], sfreq), 1)
        self._above += edge * (z - self._below - self._above)
        powers = (self._below - self._low) ** 2 + c.FIXATION * self._low**2, self._above**2
        noise = model.resting + is_eye * self._noise * np.array([[1], [c.FAST_NOISE]])
        top = z - self._below - self._above
        self._muscle += pole(c.MUSCLE_MEMORY, sfreq) * (top**2 - self._muscle)
        noise += np.outer(c.MUSCLE, self._muscle)
        attack = pole(np.take(c.ATTACKS, self._kinds // 3), sfreq)
        self._activity += attack * (np.array(powers) / noise - self._activity)
        slow, fast = self._activity / model.thresholds
        slow, fast = np.array([slow, fast]) / np.where(~is_eye & with_ecg, c.WITH_ECG, 1)
        release = 1 - pole(np.take(c.HOLDS, self._kinds), sfreq)
        self._held[0] = np.maximum(slow + c.ABRUPTNESS * fast, self._held[0].clip(max=8) * release)
        self._held[1] *= 1 - pole(c.FAST_HOLD, sfreq)
        self._held[1] = np.maximum((fast + c.COUPLING * slow) / c.FAST_THRESHOLD, self._held[1])

        # The J-step: a gain α / (α + σ²) for each part.
        leaked = (model.resting[0] + self._noise) * np.mean(model.patterns[:, : self._n] ** 2, 1)
        blink = self._activity[0, 0] * leaked[0]
        held = self._held[0] + np.take(c.TOGETHER, self._kinds) * blink / (leaked + 1e-30)
        gain = odds_share((held * np.where(is_eye, self._alert, 1)) ** 2)
        currents = predicted + gain * (
            self._below + odds_share(self._held[1] ** 2) * (z - self._below)
        )
        leak = max(c.LEAK, 1.5 / (age + 1) / rows.pace)
        self._absorbed += rows.pace * is_eye * (max(1 - leak, 0) * gain * z - self._absorbed)
        field = currents @ (model.patterns + np.outer(self._common, model.reference))
        if is_look:
            courses = np.where(is_eye, filtered, currents)
            disturbed = rows.slow.loudness[: self._n].mean() / (c.LARGE * self._size)
            self._regress(float(model.reference @ rows.calm), courses, 1 / (1 + disturbed**2))
        return field, self._absorbed @ (model.patterns + np.outer(self._common, model.reference))

    def _weigh(self, rows: Baselines, n_looks: int) -> None:
        """How active the cortex is now, and whether large events are its own or the eyes'."""
        model, n, rate = self._model, self._n, self._rate
        rest = rows.calm_band - model.weights @ rows.calm_band @ model.patterns
        rest -= model.reference * (model.reference @ rest)
        step = max(pole(1, rate), 1 / (n_looks + 3))
        self._cortex += step * (np.mean(rest[:n] ** 2) - self._cortex)
        self._noise = self._cortex + c.SPILL * rows.slow.loudness[:n].mean()

        x = rows.band - model.reference * (model.reference @ rows.band)
        power = x[:n] @ x[:n] + np.diag(model.precisions[1])[n:] @ x[n:] ** 2
        self._eyes *= 1 - pole(c.EVIDENCE_MEMORY[0], rate)
        self._brain *= 1 - pole(c.EVIDENCE_MEMORY[1], rate)
        if power > 1.5 * n * self._size:
            as_eyes, as_cortex = model.precisions @ x @ x
            odds, size = as_cortex / as_eyes, 2 * power / (c.LARGE * n)
            large = odds_share((size / (self._size + self._cortex)) ** 2)
            self._eyes += large * odds_share((odds / c.EYE_ODDS) ** 6) / rate
            smooth = odds_share((c.SMOOTH * power / as_cortex) ** 4)
            unlike = odds_share((c.CORTEX_ODDS / odds) ** 4)
            self._brain += odds_share((size / self._size) ** 2) * unlike * smooth / rate
        self._alert = float(odds_share((self._eyes / (c.PRIOR_EVIDENCE[1] + self._brain)) ** 2))

    def _regress(self, common: float, courses: Floats, trust: float) -> None:
        """What the reference picks up of each source. No physics tells, and it may change."""
        error = common - self._common @ courses
        self._common_power += pole(c.NOISE_MEMORY[0], self._rate) * (error**2 - self._common_power)
        noise = 0.2 * self._common_power + self._n * self._size
        sure = trust * np.where(
            self._is_eye, self._alert * odds_share((self._activity[0] / c.SURE) ** 2), 1
        )
        forgotten = pole(1, self._rate) / c.COMMON_MEMORY * self._common_weight
        self._common_weight += sure * (courses**2 / noise - forgotten)
        prior = 3 / np.sum(self._model.patterns[:, : self._n] ** 2, axis=1)
        self._common += sure * courses * error / noise / (self._common_weight + prior)


class Guard:
    """No sensor gets more of the field than keeps its recent power from growing by a margin."""

    def __init__(self, background: Background, tracking: Tracking, sfreq: float) -> None:
        self._n = len(background.null_space)
        self._power, self._reference = background.power.sum(axis=0), tracking.reference[: self._n]
        self._absent = background.absent(tracking.reference)
        self._step = pole(c.MARGIN_MEMORY, sfreq / c.look_stride(sfreq))
        (self._shared, self._own), self._shares = np.zeros((2, self._n)), np.ones(self._n)
        self._common = 0.0
        self._last: float | None = None

    def look(self, sample: Floats, signal: Floats, absorbed: Floats, field: Floats) -> None:
        """The largest share g ≤ 1 with E (y − g f)² ≤ E y² + margin."""
        field, margin = field[: self._n], c.MARGIN * self._power[: self._n]
        signal = signal[: self._n] + self._shares * absorbed[: self._n]
        self._shared += self._step * (signal * field - self._shared)
        self._own += self._step * (field**2 + 1e-30 - self._own)
        root = np.sqrt(self._shared**2 + self._own * margin)
        self._shares = np.minimum((self._shared + root) / self._own, 1)
        last, self._last = self._last, float(self._reference @ sample[: self._n])
        if last is not None:
            power = min((self._last - last) ** 2, self._power[0])
            self._common += self._step * (power - self._common)

    def allowed(self, field: Floats) -> Floats:
        """What is to be subtracted from the sensors."""
        field = self._shares * field[: self._n]
        field -= self._absent @ field @ self._absent
        # Data against their average stay so.
        centred = 1 / (1 + (self._common / (1e-3 * self._power[0])) ** 2)
        return field - centred * (self._reference @ field) * self._reference
