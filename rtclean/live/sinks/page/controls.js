// The commands. They need the secret that follows the # in the page's address.

import { byId, say } from "./status.js";

let bads = [];

const isPressed = (id) => byId(id).getAttribute("aria-pressed") === "true";
export const isMarking = () => !byId("controls").hidden && isPressed("marking");

/** Returns the reply if the command was obeyed. */
async function send(command, done = "") {
  let reply;
  try {
    const headers = { Authorization: `Bearer ${location.hash.slice(1)}` };
    const response = await fetch("command", { method: "POST", headers, body: JSON.stringify(command) });
    reply = response.ok ? await response.json() : { error: await response.text() };
  } catch {
    reply = { error: "rtclean is not answering, so nothing was done." };
  }
  say("reply", reply.error ?? done, !reply.ok);
  return reply.ok && reply;
}

export function showControls({ commands, status }) {
  byId("controls").hidden = !(commands && location.hash.length > 1);
  byId("bypass").setAttribute("aria-pressed", status.bypass);
  bads = status.bads;
}

export async function toggleBad(name) {
  const wasBad = bads.includes(name);
  const channels = wasBad ? bads.filter((each) => each !== name) : [...bads, name];
  bads = channels;
  await send({ command: "bads", channels }, `${name} is ${wasBad ? "no longer marked" : "marked bad"}.`);
}

byId("bypass").onclick = () => send({ command: isPressed("bypass") ? "resume" : "bypass" });
byId("marking").onclick = ({ target }) => target.setAttribute("aria-pressed", !isPressed("marking"));
byId("refit").onclick = async ({ target }) => {
  target.disabled = true;
  say("reply", "Fitting the last minutes…");
  const reply = await send({ command: "refit" });
  if (reply) say("reply", reply.taken ? "The new fit has taken over." : "No new fit did better, so the model stays.");
  target.disabled = false;
};
byId("controls").onsubmit = async (event) => {
  event.preventDefault();
  if (await send({ command: "annotate", text: byId("note").value }, "Noted.")) byId("note").value = "";
};
