// The response of each recent flow against its size, on logarithmic axes.

import { drawing, note, tag, tooltip } from "./dom.js";
import { count, counted, duration, size } from "./format.js";

const HEIGHT = 236;
const MARGIN = { left: 58, right: 26, top: 8, bottom: 24 };
const MOST_TICKS = 7;

export function responsesView(status, width, wanted) {
  const [finished, cancelled] = [status.recent, status.recently_cancelled].map((flows) =>
    flows.filter((flow) => wanted(flow.label, flow.service, flow.group, flow.src, flow.dst)),
  );
  const recent = [...finished, ...cancelled];
  const ended = status.ended_flows.finished + status.ended_flows.cancelled;
  if (!recent.length) return note(ended ? "No recent flow matches the filter." : "No flow has ended yet.");
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, HEIGHT - MARGIN.bottom];
  const x = logScale(recent.map((flow) => flow.size), 1, left, right);
  const y = logScale(recent.map((flow) => flow.response_ms), 0.1, bottom, top);
  const grid = [
    x.ticks.map((tick) => [
      tag("path", { class: "grid", d: `M${x.at(tick)} ${top}V${bottom}` }),
      tag("text", { class: "quiet middle", x: x.at(tick), y: bottom + 18 }, size(tick)),
    ]),
    y.ticks.map((tick) => [
      tag("path", { class: "grid", d: `M${left} ${y.at(tick)}H${right}` }),
      tag("text", { class: "quiet end", x: left - 8, y: y.at(tick) + 4 }, duration(tick)),
    ]),
  ];
  const dots = finished.map((flow) => {
    const kind = flow.missed_deadline ? "missed" : flow.observed ? "observed" : "ingress";
    const dot = { class: `response ${kind}`, cx: x.at(flow.size), cy: y.at(flow.response_ms), r: 3.5 };
    return tag("circle", dot, describe(flow, " in"));
  });
  const crosses = cancelled.map((flow) => {
    const d = `M${x.at(flow.size) - 4} ${y.at(flow.response_ms) - 4}l8 8m0 -8l-8 8`;
    return tag("path", { class: "response cancelled", d }, describe(flow, ", cancelled after"));
  });
  const since = duration(Math.max(1, Math.round(Math.max(...recent.map((flow) => flow.ago_s)))) * 1000);
  const cut = ended > status.recent.length + status.recently_cancelled.length;
  const which = `${counted(finished.length, "flow")} that finished and ${count(cancelled.length)} cancelled`;
  return [
    drawing(width, HEIGHT, "Response time against size", tag("g", {}, grid), tag("g", {}, dots), crosses),
    note(`${which}, in the last ${since}.${cut ? ` These are only the newest of ${count(ended)}.` : ""}`),
  ];
}

function describe(flow, how) {
  const name = `${flow.label || flow.service || `Flow ${flow.flow}`}${flow.group ? ` (group ${flow.group})` : ""}`;
  return tooltip(`${name}: ${flow.src} to ${flow.dst}, ${size(flow.size)}${how} ${duration(flow.response_ms)}`);
}

// Spans whole powers of ten. A value under `least` is drawn as `least`.
function logScale(values, least, from, to) {
  const power = (value) => Math.log10(Math.max(least, value));
  const low = Math.floor(power(Math.min(...values)));
  const high = Math.max(low + 1, Math.ceil(power(Math.max(...values))));
  const ticks = [];
  const step = Math.ceil((high - low + 1) / MOST_TICKS);
  for (let tick = low; tick <= high; tick += step) ticks.push(10 ** tick);
  return { ticks, at: (value) => from + ((to - from) * (power(value) - low)) / (high - low) };
}
