// Scrolling traces on a canvas.

const SECONDS = 10;
const HIGH_PASS = 0.3; // Hz
const LEFT = 112; // px for the labels
const RIGHT = 76; // px for the scale bars
const BOTTOM = 18; // px for the time axis

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);

/** The latest seconds of one signal, in a ring. */
export class Trace {
  constructor(rate, colourName, highPass) {
    this.values = new Float64Array(Math.round(SECONDS * rate)).fill(NaN);
    this.next = 0;
    this.colour = colour(colourName);
    this.step = highPass ? (2 * Math.PI * HIGH_PASS) / rate : 0;
    this.offset = highPass ? NaN : 0;
  }

  add(samples) {
    for (const value of samples) {
      if (this.step) {
        const known = Number.isFinite(this.offset);
        this.offset = known ? this.offset + this.step * (value - this.offset) : value;
      }
      this.values[this.next] = value - this.offset;
      this.next = (this.next + 1) % this.values.length;
    }
  }

  peak() {
    return this.values.reduce((most, value) => (Math.abs(value) > most ? Math.abs(value) : most), 0);
  }
}

/** The largest of 1, 2, 5, 10, 20, ... that is no more than the value. */
function rounded(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [5, 2, 1].find((step) => step * decade <= value * (1 + 1e-9));
}

/** Each lane has a label, traces, the SI value of its height, and a unit with its SI factor. */
export function draw(canvas, lanes) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = devicePixelRatio;
  if (canvas.width !== Math.round(width * ratio) || canvas.height !== Math.round(height * ratio)) {
    canvas.width = Math.round(width * ratio);
    canvas.height = Math.round(height * ratio);
  }
  const pen = canvas.getContext("2d");
  const span = width - LEFT - RIGHT;
  const laneHeight = (height - BOTTOM) / lanes.length;
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  pen.lineJoin = "round";

  pen.textAlign = "center";
  for (let second = 0; second <= SECONDS; second++) {
    const x = Math.round(LEFT + (span * second) / SECONDS);
    pen.fillStyle = colour("line");
    pen.fillRect(x, 0, 1, height - BOTTOM);
    pen.fillStyle = colour("muted");
    if (second % 2 === 0) pen.fillText(second < SECONDS ? `−${SECONDS - second} s` : "now", x, height - 7);
  }

  pen.textAlign = "left";
  lanes.forEach((lane, index) => {
    const middle = (index + 0.5) * laneHeight;
    const gain = laneHeight / lane.height;
    pen.fillStyle = colour(lane.faulty ? "fault" : "text");
    pen.fillText(lane.label, 0, middle, LEFT - 10);
    const bar = rounded((0.6 * lane.height) / lane.factor);
    const length = bar * lane.factor * gain;
    pen.fillStyle = colour("muted");
    pen.fillRect(width - RIGHT + 8, middle - length / 2, 2, length);
    pen.fillText(`${+bar.toPrecision(1)} ${lane.unit}`, width - RIGHT + 15, middle, RIGHT - 15);

    for (const { values, next, colour } of lane.traces) {
      pen.beginPath();
      let joined = false;
      for (let i = 0; i < values.length; i++) {
        const value = values[(next + i) % values.length];
        const x = LEFT + (span * i) / values.length;
        const y = middle - Math.max(-1.5 * laneHeight, Math.min(1.5 * laneHeight, value * gain));
        if (joined) pen.lineTo(x, y);
        else pen.moveTo(x, y);
        joined = Number.isFinite(value);
      }
      pen.strokeStyle = colour;
      pen.stroke();
    }
  });
}
