// Each channel as a button, on a head if its place is known, in the colour of its quality.

import { byId, element, say } from "./status.js";

const [GOOD, FAIR] = [0.75, 0.4];
const OUTLINE = 44; // % of the drawing's width, from its middle
const [SMALLEST, LABELLED, LARGEST] = [2.5, 6, 13]; // the same, of a button
const NAMES = { mains: "hum", muscle: "muscle", movement: "movement" };

const apart = ([ax, ay], [bx, by]) => Math.hypot(ax - bx, ay - by);

/** Gives each channel its `button`. */
export function showHead(channels, onClick) {
  for (const channel of channels) {
    channel.button = element("button", channel.name);
    channel.button.onclick = () => onClick(channel);
  }
  const placed = channels.filter(({ place }) => place);
  const scale = OUTLINE / Math.max(1.12, ...placed.map(({ place }) => Math.hypot(...place)));
  const points = placed.map(({ place: [x, y] }) => [50 + scale * x, 50 - scale * y]);
  const gaps = points.map((a) => Math.min(...points.map((b) => apart(a, b)).filter((gap) => gap > 1)));
  const room = gaps.toSorted((a, b) => a - b)[Math.floor(gaps.length / 4)];
  const sharing = points.map((a) => points.filter((b) => apart(a, b) <= 1)); // as MEG's triplets do
  const size = Math.max(SMALLEST, Math.min(LARGEST, room * (sharing.some((s) => s.length > 1) ? 0.48 : 0.97)));
  placed.forEach(({ button }, index) => {
    const [point, fellows] = [points[index], sharing[index]];
    const [angle, reach] = [(2 * Math.PI * fellows.indexOf(point)) / fellows.length, fellows.length > 1 ? 0.55 * size : 0];
    button.style.left = `${point[0] + reach * Math.sin(angle)}%`;
    button.style.top = `${point[1] - reach * Math.cos(angle)}%`;
    button.style.setProperty("--size", `${size}cqmin`);
  });
  byId("head").hidden = !placed.length;
  byId("placed").classList.toggle("crowded", size < LABELLED);
  byId("placed").replaceChildren(...placed.map(({ button }) => button));
  byId("unplaced").replaceChildren(...channels.filter(({ place }) => !place).map(({ button }) => button));
}

export function showQuality(channels, faulty, { quality, disturbances }) {
  let count = 0;
  for (const { name, used, button } of channels) {
    const [value, isBad] = [quality?.[name], !used || faulty.includes(name)];
    button.dataset.quality = value === undefined ? "" : value >= GOOD ? "good" : value >= FAIR ? "fair" : "poor";
    button.classList.toggle("faulty", isBad);
    button.title = `${name}: ${isBad ? "bad" : value === undefined ? "no signal yet" : `${Math.round(100 * value)}% undisturbed`}`;
    count += isBad;
  }
  const kinds = Object.entries(disturbances ?? {}).filter(([kind, share]) => kind !== "sensors" && share >= 0.05);
  const shares = kinds.map(([kind, share]) => `${NAMES[kind]} ${Math.round(100 * share)}%`);
  say("health", channels.length ? [`${count} of ${channels.length} bad`, ...shares].join(" · ") : "");
}
