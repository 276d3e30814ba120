// Regions of the cortex, coloured by how strong their current is now.

const OFFSET_TIME = 0.5; // s: what is slower counts as drift
const POWER_TIME = 0.3; // s
const SCALE_TIME = 10; // s for the colour scale to come down after a peak
const GREY = [92, 104, 122];
const HOT = [255, 196, 84];

export class Cortex {
  /** Each face is six coordinates, its light from 0 to 100, and its region or -1. */
  constructor(canvas, { names, faces, width, height }, rate) {
    Object.assign(this, { canvas, names, faces, width, height, rate, scale: 0, picture: null });
    this.offsets = names.map(() => NaN);
    this.powers = names.map(() => 0);
  }

  add(index, samples) {
    for (const value of samples.filter(Number.isFinite)) {
      const step = value - this.offsets[index] || 0;
      this.offsets[index] = value - step * (1 - 1 / (OFFSET_TIME * this.rate));
      this.powers[index] += (step * step - this.powers[index]) / (POWER_TIME * this.rate);
    }
    const faded = index ? 1 : Math.exp(-samples.length / this.rate / SCALE_TIME);
    this.scale = Math.max(this.scale * faded, Math.sqrt(this.powers[index]));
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

  /** Returns the strongest region and its size in A·m. */
  draw() {
    if (!this.picture) this.rasterise();
    const sizes = this.powers.map(Math.sqrt);
    const colours = sizes.map((size) => GREY.map((grey, k) => grey + (HOT[k] - grey) * (size / this.scale || 0) ** 2));
    const { data } = this.picture;
    for (let pixel = 0; pixel < this.lights.length; pixel++) {
      const light = this.lights[pixel];
      if (!light) continue;
      const colour = colours[this.regions[pixel]] ?? GREY;
      for (let k = 0; k < 3; k++) data[4 * pixel + k] = colour[k] * light;
      data[4 * pixel + 3] = 255;
    }
    this.canvas.getContext("2d").putImageData(this.picture, 0, 0);
    const most = Math.max(...sizes);
    return [this.names[sizes.indexOf(most)], most];
  }
}
