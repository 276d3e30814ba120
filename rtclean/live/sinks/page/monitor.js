// Takes the feed, and keeps the traces.

import { isMarking, showControls, toggleBad } from "./controls.js";
import { Cortex } from "./cortex.js";
import { showHead, showQuality } from "./head.js";
import { drawSpectrum } from "./spectrum.js";
import { byId, say, showState, showStatus } from "./status.js";
import { Trace, draw, range } from "./traces.js";

const MOST_TRACES = 16;
const UNITS = { mag: ["fT", 1e-15], grad: ["fT/cm", 1e-13] };
const LEADS = ["eog", "ecg"];
const SPECTRUM_PERIOD = 1000; // ms

const shown = new Map(); // a channel's name -> { channel, raw, clean }
let layout = { channels: [], currents: [] };
let [currents, faulty, markers] = [[], [], []];
let [received, drawn] = [0, 0]; // samples of this connection: all, and up to the traces' end
let [cortex, socket] = [null, null];
let [zoom, paused, redrawing, isFull] = [1, false, false, false];

const unitOf = (channel) => UNITS[channel.type] ?? ["µV", 1e-6];
const allTraces = () => [...currents, ...[...shown.values()].flatMap(({ raw, clean }) => [raw, clean])];

function trace(channel) {
  const [raw, clean] = ["raw", "clean"].map((name) => new Trace(layout.rate, name, true));
  shown.set(channel.name, { channel, raw, clean });
}

function onClick(channel) {
  if (isMarking()) return toggleBad(channel.name);
  isFull = !shown.has(channel.name) && shown.size === MOST_TRACES;
  if (!shown.delete(channel.name) && channel.row !== null && !isFull) trace(channel);
  showChoice();
}

function showChoice() {
  for (const { name, button } of layout.channels) button.setAttribute("aria-pressed", shown.has(name));
  const rows = [...shown.values()].map(({ channel }) => channel.row);
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify(rows));
  advise();
  redraw();
}

function advise() {
  if (isMarking()) say("advice", "Click a channel to mark it bad, or to use it again.", true);
  else if (isFull) say("advice", `At most ${MOST_TRACES} traces fit. Click a traced channel to drop it.`, true);
  else say("advice", "Green is good, amber fair, red poor. Click to trace.");
}

/** A new model keeps the traces running. */
function showLayout(fresh) {
  const isFirst = !layout.channels.length || fresh.rate !== layout.rate;
  if (isFirst || String(fresh.currents) !== String(layout.currents)) {
    currents = fresh.currents.map((name) => new Trace(fresh.rate, name.startsWith("heart") ? "heart" : "eye", false));
  }
  layout = fresh;
  cortex = layout.cortex && new Cortex(byId("cortex"), layout.cortex, layout.rate);
  byId("brain").hidden = !cortex;
  showHead(layout.channels, onClick);
  for (const [name, lane] of shown) {
    lane.channel = layout.channels.find((c) => c.name === name && c.row !== null);
    if (isFirst || !lane.channel) shown.delete(name);
  }
  if (!shown.size) {
    // Eight channels: from those that the eyes hit hardest to those they hardly touch.
    const sensors = layout.channels.filter((c) => c.row !== null && c.used && !LEADS.includes(c.type));
    sensors.sort((a, b) => b.exposure - a.exposure);
    const ranks = Array.from({ length: 8 }, (_, i) => Math.max(i, Math.round((i / 7) ** 3 * (sensors.length - 1))));
    ranks.map((i) => sensors[i]).filter(Boolean).forEach(trace);
  }
  showChoice();
}

function showNews(news) {
  faulty = news.status.faulty_channels;
  if (!paused) markers = news.markers;
  showStatus(news, layout.sfreq);
  showControls(news);
  showQuality(layout.channels, faulty, news.metrics);
  advise();
  if (cortex) {
    const [name, change] = cortex.draw();
    say("strongest", change ? `${change > 0 ? "+" : "−"}${Math.abs(change).toFixed(0)} dB · ${name}` : "");
  }
  redraw();
}

function addSamples(frame) {
  const [count, length] = frame;
  received += length;
  if (paused) return;
  drawn = received;
  const line = (index) => frame.subarray(2 + count + index * length, 2 + count + (index + 1) * length);
  for (const { channel, raw, clean } of shown.values()) {
    const index = frame.subarray(2, 2 + count).indexOf(channel.row);
    if (index < 0) continue;
    raw.add(line(index));
    clean.add(line(count + index));
  }
  for (const [index, each] of currents.entries()) each.add(line(2 * count + index));
  for (const index of cortex?.names.keys() ?? [])
    cortex.add(index, line(2 * count + currents.length + index));
  redraw();
}

function redraw() {
  if (redrawing) return;
  redrawing = true;
  requestAnimationFrame(() => {
    redrawing = false;
    const seconds = +byId("seconds").value;
    const lanes = [...shown.values()].map(({ channel, raw, clean }) => {
      const [unit, factor] = unitOf(channel);
      const traces = LEADS.includes(channel.type) ? [raw] : [raw, clean];
      return { label: channel.name, faulty: faulty.includes(channel.name), traces, height: 10 * channel.size, unit, factor };
    });
    const placed = markers.map(([count, text]) => ({ ago: (drawn - count) / layout.rate, text }));
    draw(byId("traces"), lanes, { seconds, zoom, markers: placed, spills: true });
    draw(byId("currents"), currentLanes(seconds), { seconds });
  });
}

/** A heart that has not been found has none. */
function currentLanes(seconds) {
  return currents.flatMap((each, index) => {
    const peak = Math.max(...range(each.latest(seconds)).map(Math.abs));
    const [unit, factor] = !layout.physical ? ["µV", 1e-6] : peak > 1e-6 ? ["µA·m", 1e-6] : ["nA·m", 1e-9];
    const label = layout.currents[index].replaceAll("_", " ");
    return peak || label.startsWith("eye") ? [{ label, traces: [each], height: 1e-7, unit, factor }] : [];
  });
}

/** Of the traced sensors of one kind that are not bad. */
function showSpectrum() {
  const good = [...shown.values()].filter(({ channel: c }) => c.used && !LEADS.includes(c.type) && !faulty.includes(c.name));
  const lanes = good.filter(({ channel }) => channel.type === good[0].channel.type);
  const [unit, factor] = unitOf(lanes[0]?.channel ?? {});
  say("spectrum-unit", `dB ${unit.includes("/") ? `(${unit})` : unit}²/Hz`);
  drawSpectrum(byId("spectrum"), [lanes.map(({ raw }) => raw), lanes.map(({ clean }) => clean)], factor);
}

function connect() {
  socket = new WebSocket(`ws://${location.host}/feed`);
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    [received, drawn, markers] = [0, 0, []];
    for (const each of allTraces()) each.clear();
  };
  socket.onmessage = ({ data }) => {
    if (typeof data !== "string") return addSamples(new Float64Array(data));
    const message = JSON.parse(data);
    return message.layout ? showLayout(message.layout) : showNews(message);
  };
  socket.onclose = () => {
    showState("offline", ["rtclean is not answering. This page reconnects by itself."]);
    showQuality(layout.channels, [], {});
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
  if (!paused) for (const each of allTraces()) each.clear(); // so that none joins two moments
};
byId("seconds").onchange = redraw;
addEventListener("resize", redraw);
setInterval(showSpectrum, SPECTRUM_PERIOD);
connect();
