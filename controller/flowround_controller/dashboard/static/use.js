// A small chart for each port, of its use since the page was opened.

import { note, tag } from "./dom.js";
import { count, percent } from "./format.js";
import { DIRECTIONS, describe, hostPorts, links, nameOf, peakUseOf, useOf } from "./ports.js";

const LONGEST_SPAN_S = 120;
const SHORTEST_SPAN_S = 15;
const LONGEST_STEP_S = 5;
const MOST_CHARTS = 400;

// Each is the controller's uptime, and each port's use then.
let samples = [];

export function noteUse(status) {
  const at = status.uptime_s;
  const use = status.ports.map((port) => [nameOf(port), DIRECTIONS.map((way) => useOf(port, way))]);
  const restarted = samples.at(-1)?.at > at;
  samples = restarted ? [] : samples.filter((sample) => sample.at >= at - LONGEST_SPAN_S);
  samples.push({ at, use: new Map(use) });
}

export function useView(status) {
  const all = [...hostPorts(status), ...links(status)];
  if (!all.length) return note("No switch has reported its ports yet.");
  const busiest = new Set([...all].sort((a, b) => peakUseOf(b) - peakUseOf(a)).slice(0, MOST_CHARTS));
  const now = status.uptime_s;
  const past = samples.filter((sample) => sample.at <= now);
  const span = Math.max(SHORTEST_SPAN_S, now - (past[0]?.at ?? now));
  const runs = unbrokenRuns(past);
  const across = (at) => (100 * (1 - (now - at) / span)).toFixed(1);
  const charts = all.filter((port) => busiest.has(port)).map((port) => chart(port, runs, across));
  const cut = all.length > MOST_CHARTS ? ` The busiest ${MOST_CHARTS} of ${count(all.length)}.` : "";
  return [
    tag("div", { class: `charts ${all.length > 16 ? "dense" : ""}` }, charts),
    note(`The last ${Math.round(span)} s. A chart's top and bottom are the port's capacity.${cut}`),
  ];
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

function chart(port, runs, across) {
  const name = nameOf(port);
  const areas = DIRECTIONS.map((way, place) => {
    const height = ({ use }) => Math.round(Math.min(1, use.get(name)?.[place] ?? 0) * (place ? 100 : -100));
    const outlines = runs.map((run) => {
      const points = run.map((sample) => `${across(sample.at)} ${height(sample)}`);
      return `M${across(run[0].at)} 0 L${points.join(" ")} V0 Z`;
    });
    return tag("path", { class: way, d: outlines.join("") });
  });
  const figures = DIRECTIONS.map((way) => tag("span", { class: way }, percent(useOf(port, way))));
  return tag(
    "figure",
    { class: port.peer ? "link" : "", title: describe(port) },
    tag(
      "figcaption",
      {},
      tag("bdi", {}, port.peer ? `${port.switch}–${port.peer.replace(/:[^:]*$/, "")}` : port.label),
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
