// Asks for the status once a second, and hands it to the views.

import { render } from "./dom.js";
import { fabricView } from "./fabric.js";
import { chosenView, countsView, headingView, servicesView } from "./chosen.js";
import { flowsView, groupsView } from "./flows.js";
import { matchingView } from "./matching.js";
import { matcher } from "./names.js";
import { adviceView, figuresView, modeView, problemsView, roleView, settingsView } from "./overview.js";
import { responsesView } from "./responses.js";
import { switchesView } from "./switches.js";
import { credentials, hasToken, keepToken, takeTokenFromAddress } from "./token.js";
import { noteUse, useView } from "./use.js";

const POLL_EVERY_MS = 1000;
const GIVE_UP_AFTER_MS = 4000;
const MOST_SWITCHES_BESIDE_FLOWS = 6;
const VIEWS = {
  role: roleView,
  mode: modeView,
  settings: settingsView,
  problems: problemsView,
  advice: adviceView,
  figures: figuresView,
  fabric: fabricView,
  matching: matchingView,
  use: useView,
  heading: headingView,
  counts: countsView,
  chosen: chosenView,
  services: servicesView,
  flows: flowsView,
  responses: responsesView,
  groups: groupsView,
  switches: switchesView,
};

const element = (id) => document.getElementById(id);
const main = document.querySelector("main");
let shown = null;
let heardAt = null;
let paused = false;
// The label of the port or link that was chosen, and what the shown status was asked for.
let chosen = "";
let shownQuery = null;
let timer = null;
let newestPoll = 0;

async function ask(query) {
  try {
    const signal = AbortSignal.timeout(GIVE_UP_AFTER_MS);
    const answer = await fetch(`v1/status?${query}`, { headers: credentials(), cache: "no-store", signal });
    return { code: answer.status, body: await answer.json() };
  } catch {
    return { code: null, body: {} };
  }
}

async function poll() {
  clearTimeout(timer);
  const thisPoll = ++newestPoll;
  const query = String(new URLSearchParams({ port: chosen, containing: element("filter").value }));
  const { code, body } = await ask(query);
  if (thisPoll !== newestPoll) return;
  // The port has left the fabric.
  if (code === 400 && chosen) return choose("");
  element("sign-in").hidden = code !== 401;
  element("outage").hidden = code === 200 || code === 401;
  if (code === 401) return askForToken();
  timer = setTimeout(poll, POLL_EVERY_MS);
  code === 200 ? showStatus(body, query) : showOutage(body.detail);
}

function showConnection(state, text) {
  document.body.dataset.state = state;
  render(element("connection"), text);
}

function askForToken() {
  shown = null;
  main.hidden = element("tools").hidden = true;
  element("refusal").hidden = !hasToken();
  element("token").focus();
  showConnection("locked", "Locked");
}

function showOutage(reason) {
  const cause = reason ? `The controller refused: ${reason}.` : "The controller is unreachable.";
  const since = heardAt ? ` Its last answer was at ${heardAt.toLocaleTimeString()}.` : "";
  render(element("outage"), `${cause}${since} This page keeps trying.`);
  showConnection("lost", reason ? "Refused" : "Unreachable");
}

function showStatus(status, query) {
  heardAt = new Date();
  noteUse(status);
  showConnection(paused ? "paused" : "live", paused ? "Paused" : "Live");
  if (paused && shown && query === shownQuery) return;
  shown = { ...status, chosen: status.ports.find((port) => port.label === chosen) };
  shownQuery = query;
  if (!document.hidden) draw();
}

function draw() {
  if (!shown) return;
  main.hidden = element("tools").hidden = false;
  main.classList.toggle("large", shown.switches.length > MOST_SWITCHES_BESIDE_FLOWS);
  const widths = Object.keys(VIEWS).map((id) => [id, element(id).clientWidth]);
  const wanted = matcher(element("filter").value);
  for (const [id, width] of widths) render(element(id), VIEWS[id](shown, width, wanted));
}

// Choosing the chosen port again shows all flows.
function choose(label) {
  chosen = label === chosen ? "" : label;
  poll();
}

function chooseFrom(event) {
  const target = event.target.closest("[data-port]");
  if (!target || (event.key && event.key !== "Enter" && event.key !== " ")) return;
  event.preventDefault();
  choose(target.dataset.port);
  element("heading").scrollIntoView({ block: "nearest" });
}

main.addEventListener("click", chooseFrom);
main.addEventListener("keydown", chooseFrom);
element("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(element("token").value);
  event.target.reset();
  poll();
});
element("pause").addEventListener("click", (event) => {
  paused = !paused;
  render(event.target, paused ? "Resume" : "Pause");
  poll();
});
element("filter").addEventListener("input", poll);
addEventListener("hashchange", () => {
  takeTokenFromAddress();
  poll();
});
document.addEventListener("visibilitychange", draw);
new ResizeObserver(() => requestAnimationFrame(draw)).observe(document.querySelector("header"));
takeTokenFromAddress();
poll();
