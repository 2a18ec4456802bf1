// The response of each recent flow against its size, on logarithmic axes.

import { drawing, note, tag, tooltip } from "./dom.js";
import { counted, duration, size } from "./format.js";

const HEIGHT = 236;
const MARGIN = { left: 58, right: 26, top: 8, bottom: 24 };
const MOST_TICKS = 7;

export function responsesView({ recent }, width) {
  if (!recent.length) return note("No flow has finished yet.");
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
  const dots = recent.map((flow) => {
    const kind = flow.missed_deadline ? "missed" : flow.observed ? "observed" : "ingress";
    const dot = { class: `response ${kind}`, cx: x.at(flow.size), cy: y.at(flow.response_ms), r: 3.5 };
    const facts = `${flow.src} to ${flow.dst}, ${size(flow.size)} in ${duration(flow.response_ms)}`;
    const name = `${flow.label || `#${flow.flow}`}${flow.group ? ` (group ${flow.group})` : ""}`;
    return tag("circle", dot, tooltip(`${name}: ${facts}`));
  });
  const since = duration(Math.max(1, Math.round(recent[0].ago_s)) * 1000);
  return [
    drawing(width, HEIGHT, "Response time against size", tag("g", {}, grid), dots),
    note(`${counted(recent.length, "flow")} that finished in the last ${since}, by size.`),
  ];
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
