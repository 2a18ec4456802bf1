// A small chart for each port, of its use since the page was opened.

import { note, tag } from "./dom.js";
import { count } from "./format.js";
import { DIRECTIONS, chooser, describe, hostPorts, isWanted, links, nameOf, peakUseOf, scheduledUseOf, titleOf, useOf, useText } from "./ports.js";

const LONGEST_SPAN_S = 120;
const SHORTEST_SPAN_S = 15;
const LONGEST_STEP_S = 5;
const MOST_CHARTS = 400;
const MOST_IN_FILE_ORDER = 16;
// Ports are ranked in steps of use, so that the charts do not change places every second.
const USE_STEPS = 20;
// All the traffic is drawn pale, and the scheduled part over it.
const AREAS = DIRECTIONS.flatMap((way) => [[way, useOf, "pale"], [way, scheduledUseOf, ""]]);

// Each is the controller's uptime, and each port's use then, in the order of the areas.
let samples = [];

export function noteUse(status) {
  const at = status.uptime_s;
  const measured = status.ports.filter((port) => port.measured);
  const use = measured.map((port) => [nameOf(port), AREAS.map(([way, shareOf]) => shareOf(port, way))]);
  const restarted = samples.at(-1)?.at > at;
  samples = restarted ? [] : samples.filter((sample) => sample.at >= at - LONGEST_SPAN_S);
  samples.push({ at, use: new Map(use) });
}

export function useView(status, _width, wanted) {
  const all = [...hostPorts(status), ...links(status)];
  if (!all.length) return note("There are no ports yet.");
  const ports = all.filter((port) => isWanted(port, wanted));
  if (!ports.length) return note("No port matches the filter.");
  const now = status.uptime_s;
  const past = samples.filter((sample) => sample.at <= now);
  const span = Math.max(SHORTEST_SPAN_S, now - (past[0]?.at ?? now));
  const runs = unbrokenRuns(past);
  const across = (at) => (100 * (1 - (now - at) / span)).toFixed(1);
  const many = ports.length > MOST_IN_FILE_ORDER;
  const shown = many ? busiestFirst(ports).slice(0, MOST_CHARTS) : ports;
  const cut = ports.length > shown.length;
  const order = cut ? ` These are the busiest ${MOST_CHARTS} of ${count(ports.length)}.` : " Those that are busiest now are first.";
  return [
    tag("div", { class: `charts ${many ? "dense" : ""}` }, shown.map((port) => chart(port, runs, across, status.chosen))),
    note(`The last ${Math.round(span)} s. A chart's top and bottom are the port's capacity.${many ? order : ""}`),
  ];
}

function busiestFirst(ports) {
  const steps = (port) => Math.round(USE_STEPS * peakUseOf(port));
  return [...ports].sort((a, b) => steps(b) - steps(a));
}

// Time in which the page heard nothing is left blank.
function unbrokenRuns(past) {
  const runs = [];
  past.forEach((sample, place) => {
    if (!place || sample.at - past[place - 1].at > LONGEST_STEP_S) runs.push([]);
    runs.at(-1).push(sample);
  });
  return runs;
}

function chart(port, runs, across, chosen) {
  const name = nameOf(port);
  const areas = AREAS.map(([way, , shade], place) => {
    const height = ({ use }) => Math.round(Math.min(1, use.get(name)?.[place] ?? 0) * (way === "egress" ? 100 : -100));
    const outlines = runs.map((run) => {
      const points = run.map((sample) => `${across(sample.at)} ${height(sample)}`);
      return `M${across(run[0].at)} 0 L${points.join(" ")} V0 Z`;
    });
    return tag("path", { class: `${way} ${shade}`, d: outlines.join("") });
  });
  const figures = port.measured
    ? DIRECTIONS.map((way) => tag("span", { class: way }, useText(port, way)))
    : tag("span", { class: "quiet" }, "unknown");
  return tag(
    "figure",
    { title: describe(port), ...chooser(port, chosen) },
    tag(
      "figcaption",
      {},
      tag("bdi", {}, titleOf(port)),
      port.state === "down" ? tag("span", { class: "error" }, "down") : figures,
    ),
    tag(
      "svg",
      { viewBox: "0 -100 100 200", preserveAspectRatio: "none", "aria-hidden": true },
      areas,
      tag("path", { class: "axis", d: "M0 0H100" }),
    ),
  );
}
