// Everything that comes from a stream is set as text, never as markup.

import { Cortex } from "./cortex.js";
import { Trace, draw } from "./traces.js";

const MOST_TRACES = 16;
const UNITS = { mag: ["fT", 1e-15], grad: ["fT/cm", 1e-13] };
const LEADS = ["eog", "ecg"];

const byId = (id) => document.getElementById(id);
const shown = new Map(); // row -> { channel, raw, clean }
let layout = { channels: [], currents: [] };
let currents = [];
let cortex = null;
let faulty = [];
let socket;
let zoom = 1;
let paused = false;
let eventsKey = "";
let redrawing = false;

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function toggle(channel) {
  if (!shown.delete(channel.row) && channel.row !== null && shown.size < MOST_TRACES) {
    const [raw, clean] = ["raw", "clean"].map((name) => new Trace(layout.rate, name, true));
    shown.set(channel.row, { channel, raw, clean });
  }
  channel.button.setAttribute("aria-pressed", shown.has(channel.row));
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify([...shown.keys()]));
  redraw();
}

function showLayout(fresh) {
  const chosen = [...shown.values()].map(({ channel }) => channel.name);
  layout = fresh;
  shown.clear();
  currents = layout.currents.map((name) => new Trace(layout.rate, name.split("_")[0], false));
  cortex = layout.cortex && new Cortex(byId("cortex"), layout.cortex, layout.rate);
  byId("brain").hidden = !cortex;
  for (const channel of layout.channels) {
    channel.button = element("button", channel.name);
    channel.button.setAttribute("aria-pressed", false);
    channel.button.onclick = () => toggle(channel);
  }
  byId("channels").replaceChildren(...layout.channels.map((channel) => channel.button));

  // At first, eight channels: from those that the eyes hit hardest to those they hardly touch.
  const sensors = layout.channels.filter((c) => c.row !== null && !LEADS.includes(c.type));
  sensors.sort((a, b) => b.exposure - a.exposure);
  const spread = Array.from({ length: 8 }, (_, i) => Math.max(i, Math.round((i / 7) ** 3 * (sensors.length - 1))));
  const again = chosen.map((name) => layout.channels.find((c) => c.name === name));
  new Set((chosen.length ? again : spread.map((i) => sensors[i])).filter(Boolean)).forEach(toggle);
}

function showStatus({ status, metrics, events }) {
  const state = status.state === "running" && status.bypass ? "bypass" : status.state;
  const model = status.learning ? status.model : `${status.model} (${status.hash})`;
  faulty = status.faulty_channels;
  document.title = `${status.stream}: ${state}`;
  byId("stream").textContent = status.stream;
  byId("about").textContent = layout.sfreq ? `${+layout.sfreq.toFixed(2)} Hz · ${model}` : "";
  const dropped = Object.entries(metrics.dropped).filter(([name]) => name !== "monitor");
  showState(state, [
    status.state !== "running" && status.message,
    status.aux_state && status.aux_state !== "running" && `The leads' stream is ${status.aux_state}.`,
    status.bypass && "Bypass: the input is published as it is.",
    status.misfit,
    ...dropped.map(([name, count]) => `Missed by ${name}: ${count}.`),
  ]);

  const figures = {
    blinks: [metrics.blink_rate, 0],
    heart: [metrics.heart_rate, 0],
    left: [metrics.blink_left && 100 * metrics.blink_left, 0],
    latency: [metrics.latency_ms, 2],
    p99: [metrics.latency_p99_ms, 2],
    backlog: [metrics.backlog_s, 1],
    gaps: [metrics.gaps, 0],
  };
  for (const [id, [value, digits]] of Object.entries(figures)) {
    byId(id).textContent = value?.toFixed(digits) ?? "–";
  }

  for (const { name, button } of layout.channels) button.classList.toggle("faulty", faulty.includes(name));
  const total = layout.channels.length;
  byId("health").textContent = total ? `${total - faulty.length} of ${total} sound · click to trace` : "";
  showEvents(events, metrics.time);
  if (cortex) {
    const [name, change] = cortex.draw();
    byId("strongest").textContent = change ? `${name} · ${change > 0 ? "+" : "−"}${Math.abs(change).toFixed(0)} dB` : "";
  }
}

function showState(state, alerts) {
  byId("state").textContent = byId("state").dataset.state = state;
  const text = alerts.filter(Boolean).join(" ");
  if (byId("alert").textContent !== text) byId("alert").textContent = text;
  byId("alert").hidden = !text;
}

function showEvents(events, now) {
  const key = JSON.stringify(events);
  if (key === eventsKey) return;
  eventsKey = key;
  const rows = events.toReversed().map((event) => {
    const when = new Date(Date.now() - 1000 * Math.max(0, now - event.time));
    const row = element("li", "", event.level);
    row.append(element("time", when.toTimeString().slice(0, 8)), element("span", event.message));
    return row;
  });
  byId("events").replaceChildren(...rows);
}

function addSamples(frame) {
  if (paused) return;
  const [count, length] = frame;
  const line = (index) => frame.subarray(2 + count + index * length, 2 + count + (index + 1) * length);
  frame.subarray(2, 2 + count).forEach((row, index) => {
    shown.get(row)?.raw.add(line(index));
    shown.get(row)?.clean.add(line(count + index));
  });
  currents.forEach((trace, index) => trace.add(line(2 * count + index)));
  cortex?.names.forEach((_, index) => cortex.add(index, line(2 * count + currents.length + index)));
  redraw();
}

function redraw() {
  if (redrawing) return;
  redrawing = true;
  requestAnimationFrame(() => {
    redrawing = false;
    const lanes = [...shown.values()].map(({ channel, raw, clean }) => {
      const [unit, factor] = UNITS[channel.type] ?? ["µV", 1e-6];
      const traces = LEADS.includes(channel.type) ? [raw] : [raw, clean];
      const height = (14 * channel.size) / zoom;
      return { label: channel.name, faulty: faulty.includes(channel.name), traces, height, unit, factor };
    });
    draw(byId("traces"), lanes);
    draw(
      byId("currents"),
      currents.map((trace, index) => {
        const height = 2 ** Math.ceil(Math.log2(Math.max(1.6 * trace.peak(), 1e-7)));
        const [unit, factor] = !layout.physical ? ["µV", 1e-6] : height > 2e-6 ? ["µA·m", 1e-6] : ["nA·m", 1e-9];
        return { label: layout.currents[index].replaceAll("_", " "), traces: [trace], height, unit, factor };
      }),
    );
  });
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/feed`);
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => {
    if (typeof data !== "string") return addSamples(new Float64Array(data));
    const message = JSON.parse(data);
    return message.layout ? showLayout(message.layout) : showStatus(message);
  };
  socket.onclose = () => {
    showState("offline", ["rtclean is not answering. This page reconnects by itself."]);
    setTimeout(connect, 1000);
  };
}

for (const [id, step] of [["larger", 1.5], ["smaller", 1 / 1.5]]) {
  byId(id).onclick = () => {
    zoom *= step;
    redraw();
  };
}
byId("pause").onclick = ({ target }) => {
  paused = !paused;
  target.setAttribute("aria-pressed", paused);
  if (!paused) showLayout(layout); // so that no trace joins two moments
};
addEventListener("resize", redraw);
connect();
