// The page's words and figures. Everything that comes from a stream is set as text, never as markup.

export const byId = (id) => document.getElementById(id);
let eventsKey = "";

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Only if it differs, so that a screen reader does not say it again. */
export function say(id, text, failed = false) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).classList.toggle("failed", failed);
}

export function showState(state, alerts) {
  byId("state").textContent = byId("state").dataset.state = state;
  const text = alerts.filter(Boolean).join(" ");
  say("alert", text);
  byId("alert").hidden = !text;
  if (state === "offline") {
    byId("recording").hidden = byId("learning").hidden = true;
    for (const figure of document.querySelectorAll("dl [id]")) figure.textContent = "–";
  }
}

export function showStatus({ status, metrics, events }, sfreq) {
  const state = status.state === "running" && status.bypass ? "bypass" : status.state;
  const about = [sfreq && `${+sfreq.toFixed(2)} Hz`, !status.learning && `${status.model} (${status.hash})`, status.filters];
  document.title = `${status.stream}: ${state}`;
  say("stream", status.stream);
  say("about", about.filter(Boolean).join(" · "));
  byId("learning").hidden = !status.learning;
  byId("recording").hidden = false;
  byId("recording").dataset.state = status.recording ? "recording" : "not recording";
  say("recording", byId("recording").dataset.state);
  const { blocks, mqtt } = metrics.dropped;
  showState(state, [
    status.state !== "running" && status.message,
    status.aux_state && status.aux_state !== "running" && `The EOG or ECG stream is ${status.aux_state}.`,
    status.bypass && "Bypass: the signal is not being cleaned.",
    ...status.warnings,
    blocks && `The program that reads the engine's blocks was too slow, and missed ${blocks} samples.`,
    mqtt && `${mqtt} events did not reach the MQTT broker.`,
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
  for (const [id, [value, digits]] of Object.entries(figures)) say(id, value?.toFixed(digits) ?? "–");
  showEvents(events, metrics.time);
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
