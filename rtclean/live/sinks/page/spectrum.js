// The mean spectrum of some traces, by Welch's method.

import { colour, fresh } from "./traces.js";

const SECONDS = 8; // in half-overlapping windows of one
const TOP = 80; // Hz
const [LEFT, BOTTOM] = [26, 16]; // px

/** Power per Hz at 1, 2, ... Hz, in the square of the traces' unit. */
export function density(traces) {
  const size = Math.round(traces[0].rate);
  const turn = (i) => (2 * Math.PI * i) / size;
  const cosines = Float64Array.from({ length: size }, (_, i) => Math.cos(turn(i)));
  const sines = cosines.map((_, i) => Math.sin(turn(i)));
  const powers = new Float64Array(Math.min(TOP, Math.floor(size / 2) - 1));
  let count = 0;
  for (const values of traces.map((trace) => trace.latest(SECONDS))) {
    for (let end = values.length; end >= size; end -= Math.floor(size / 2)) {
      const part = values.subarray(end - size, end);
      const mean = part.reduce((sum, value) => sum + value) / size;
      if (!Number.isFinite(mean)) continue;
      const tapered = part.map((value, i) => ((value - mean) * (1 - cosines[i])) / 2);
      for (let k = 1; k <= powers.length; k++) {
        let [real, imaginary] = [0, 0];
        for (let i = 0; i < size; i++) {
          real += tapered[i] * cosines[(k * i) % size];
          imaginary += tapered[i] * sines[(k * i) % size];
        }
        powers[k - 1] += real ** 2 + imaginary ** 2;
      }
      count++;
    }
  }
  // One side of the spectrum has half of the power, and the taper keeps 3/8 of it.
  return powers.map((power) => (2 * power) / (count * traces[0].rate * size * 0.375));
}

/** One line for each group of traces, in dB against `factor` squared per Hz. */
export function drawSpectrum(canvas, groups, factor) {
  const { pen, width, height } = fresh(canvas);
  const lines = groups.map((traces) => (traces.length ? density(traces) : []));
  const levels = lines.map((line) => Array.from(line, (power) => 10 * Math.log10(power / factor ** 2)));
  const known = levels.flat().filter(Number.isFinite);
  if (!known.length) return;
  const top = 10 * Math.ceil(Math.max(...known) / 10);
  const bottom = Math.min(top - 30, Math.max(top - 70, 10 * Math.floor(Math.min(...known) / 10)));
  const x = (hertz) => LEFT + ((width - LEFT - 2) * hertz) / levels[0].length;
  const y = (level) => 6 + ((height - BOTTOM - 6) * (top - Math.max(level, bottom))) / (top - bottom);

  const tick = (text, align, tx, ty, ...line) => {
    pen.fillStyle = colour("line");
    pen.fillRect(...line);
    Object.assign(pen, { fillStyle: colour("muted"), textAlign: align }).fillText(text, tx, ty);
  };
  for (let level = top; level >= bottom; level -= y(top - 10) - y(top) < 16 ? 20 : 10) {
    tick(level, "right", LEFT - 4, y(level), LEFT, Math.round(y(level)), width - LEFT, 1);
  }
  for (let hertz = 10; x(hertz) < width - 16; hertz += x(10) - x(0) < 40 ? 20 : 10) {
    tick(`${hertz} Hz`, "center", x(hertz), height - 6, Math.round(x(hertz)), 6, 1, height - BOTTOM - 6);
  }
  levels.forEach((line, index) => {
    pen.beginPath();
    for (const [k, level] of line.entries()) pen.lineTo(x(k + 1), y(level));
    Object.assign(pen, { strokeStyle: groups[index][0].colour, lineWidth: 1.5 }).stroke();
  });
}
