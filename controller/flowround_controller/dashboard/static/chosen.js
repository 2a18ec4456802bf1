// What stands above the flows: the chosen port or link, how full it is, and the totals by service.

import { labelCell, numberCell, table, tag } from "./dom.js";
import { count, percent, rate, size } from "./format.js";
import { DIRECTIONS, scheduledUseOf, titleOf, useInWords, useOf } from "./ports.js";

export function headingView({ chosen }) {
  if (!chosen) return "Flows";
  return [`Flows on ${titleOf(chosen)}`, tag("button", { type: "button", "data-port": "" }, "Show all")];
}

export function countsView({ flow_states: states, chosen }) {
  const counts = Object.entries(states).filter(([, flows]) => flows).map(([state, flows]) => `${count(flows)} ${state}`);
  return [...counts, !chosen && "choose a port or a link to see who fills it"].filter(Boolean).join(" · ");
}

export function chosenView({ chosen }) {
  if (!chosen) return [];
  const far = chosen.peer ?? chosen.label;
  return DIRECTIONS.map((way) => {
    const part = (kind, share) => tag("rect", { class: kind, width: percent(Math.max(0, share)), height: "100%" });
    const parts = [part("track", 1), part("pale", useOf(chosen, way)), part("", scheduledUseOf(chosen, way))];
    return tag(
      "div",
      {},
      tag("b", { class: way }, `${way === "ingress" ? "From" : "To"} ${far}`),
      tag("svg", { class: way, "aria-hidden": true }, parts),
      tag("p", {}, useInWords(chosen, way)),
    );
  });
}

export function servicesView({ services }) {
  const rows = services.map(({ service, settings, matched, used_bps: bps, flow_states: states, bytes }) => [
    labelCell(service ?? "(none)"),
    tag("td", { class: "label quiet" }, settings, !matched && tag("small", { class: "warning" }, "matched nothing yet")),
    [rate(bps), count(states.sending + states.unscheduled), count(states.waiting), size(bytes)].map(numberCell),
  ]);
  return rows.length ? table(["Service", "Settings", ">Rate", ">Sending", ">Waiting", ">All ports' bytes"], rows) : [];
}
