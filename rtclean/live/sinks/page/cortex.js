// Regions of the cortex, coloured by how far their current is from its size in the calibration.

const OFFSET_TIME = 0.5; // s: what is slower counts as drift
const POWER_TIME = 1; // s
const FULL = 9; // dB of change that give the full colour
const GREY = [92, 104, 122];
const HOT = [255, 196, 84];
const COLD = [70, 150, 255];

export class Cortex {
  /** Each face is six coordinates, its light from 0 to 100, and its region or -1. */
  constructor(canvas, { names, usual, faces, width, height }, rate) {
    Object.assign(this, { canvas, names, usual, faces, width, height, rate, picture: null });
    this.offsets = names.map(() => NaN);
    this.powers = names.map(() => 1); // over the calibration's
  }

  add(index, samples) {
    for (const value of samples.filter(Number.isFinite)) {
      const step = value - this.offsets[index] || 0;
      this.offsets[index] = value - step * (1 - 1 / (OFFSET_TIME * this.rate));
      this.powers[index] += ((step / this.usual[index]) ** 2 - this.powers[index]) / (POWER_TIME * this.rate);
    }
  }

  /** Each pixel's region and light, worked out once: a mesh is too slow to fill at every frame. */
  rasterise() {
    const { width, height } = Object.assign(this.canvas, { width: this.width, height: this.height });
    this.regions = new Int32Array(width * height);
    this.picture = new ImageData(width, height);
    this.lights = new Float32Array(width * height);
    for (const [ax, ay, bx, by, cx, cy, light, region] of this.faces) {
      for (let y = Math.min(ay, by, cy); y <= Math.max(ay, by, cy); y++) {
        for (let x = Math.min(ax, bx, cx); x <= Math.max(ax, bx, cx); x++) {
          const side = (px, py, qx, qy) => (qx - px) * (y - py) - (qy - py) * (x - px);
          const sides = [side(ax, ay, bx, by), side(bx, by, cx, cy), side(cx, cy, ax, ay)];
          if (Math.min(...sides) < 0 && Math.max(...sides) > 0) continue;
          this.regions[y * width + x] = region;
          this.lights[y * width + x] = light / 100;
        }
      }
    }
  }

  /** Returns the region that has changed most, and by how many dB. */
  draw() {
    if (!this.picture) this.rasterise();
    const changes = this.powers.map((power) => 10 * Math.log10(power));
    const colours = changes.map((change) => {
      const [full, share] = [change > 0 ? HOT : COLD, Math.min((change / FULL) ** 2, 1)];
      return GREY.map((grey, k) => grey + (full[k] - grey) * share);
    });
    const { data } = this.picture;
    for (let pixel = 0; pixel < this.lights.length; pixel++) {
      const light = this.lights[pixel];
      if (!light) continue;
      const colour = colours[this.regions[pixel]] ?? GREY;
      for (let k = 0; k < 3; k++) data[4 * pixel + k] = colour[k] * light;
      data[4 * pixel + 3] = 255;
    }
    this.canvas.getContext("2d").putImageData(this.picture, 0, 0);
    const sizes = changes.map(Math.abs);
    const index = sizes.indexOf(Math.max(...sizes));
    return [this.names[index], changes[index]];
  }
}
