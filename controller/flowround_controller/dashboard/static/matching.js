// Who sends to whom in this round: ribbons for a few ports, and a list of pairs for many.

import { drawing, note, tag, tooltip } from "./dom.js";
import { count, counted, percent, size } from "./format.js";
import { shortener, widthOf } from "./names.js";
import { isWatching } from "./overview.js";
import { hostPorts } from "./ports.js";

const MOST_DRAWN_PORTS = 24;
const MOST_LISTED_PAIRS = 400;
const HUES = 8;
const TOP = 22;

export function matchingView(status, width, wanted) {
  if (isWatching(status)) return note("There is no matching while flowround only watches.");
  const ports = hostPorts(status);
  // The filter and the chosen port only dim the other pairs, for their grants stand all the same.
  const host = status.chosen?.peer ? null : status.chosen?.label;
  const isOther = ({ src, dst }) => !wanted(src, dst) || (host && host !== src && host !== dst);
  const all = pairsOf(status, ports);
  const someMatch = !all.every(isOther);
  const pairs = all.map((pair) => ({ ...pair, shade: someMatch && isOther(pair) ? "other" : "" }));
  const bytes = pairs.reduce((sum, pair) => sum + pair.bytes, 0);
  const few = ports.length <= MOST_DRAWN_PORTS;
  const granted = `${size(bytes)} granted to ${counted(status.matching.length, "flow")}`;
  const cut = pairs.length > MOST_LISTED_PAIRS && !few;
  const scale = `A full ${few ? "ribbon" : "bar"} is a whole round.`;
  return [
    few ? ribbons(ports, pairs, width) : list(ports, pairs.slice(0, MOST_LISTED_PAIRS)),
    note(pairs.length ? `${granted}. ${scale}` : "No flow has a grant in this round."),
    cut && note(`These are the first ${MOST_LISTED_PAIRS} of ${count(pairs.length)} pairs.`),
    ports.length > MOST_LISTED_PAIRS && note("Ports that send nothing are left out."),
  ];
}

// The flows between two ports count as one. `share` is of a round on the slower port.
function pairsOf(status, ports) {
  const places = new Map(ports.map((port, place) => [port.label, place]));
  const pairs = new Map();
  for (const { src, dst, bytes } of status.matching) {
    const [from, to] = [places.get(src), places.get(dst)];
    if (from === undefined || to === undefined) continue;
    const key = from * ports.length + to;
    if (!pairs.has(key)) pairs.set(key, { src, dst, from, to, bytes: 0 });
    const pair = pairs.get(key);
    const rate = Math.min(ports[from].ingress_bps, ports[to].egress_bps);
    pair.bytes += bytes;
    pair.share = Math.min(1, pair.bytes / ((rate * status.round_ms) / 8000));
  }
  return [...pairs.values()].sort((a, b) => a.from - b.from || a.to - b.to);
}

function describe({ src, dst, bytes, share }) {
  return `${src} to ${dst}: ${size(bytes)}, ${percent(share)} of a round`;
}

function ribbons(ports, pairs, width) {
  const step = Math.max(16, Math.min(44, 160 / ports.length));
  const longest = Math.max(...ports.map((port) => widthOf(port.label)));
  const shorten = shortener(ports.map((port) => port.label));
  const left = Math.min(width / 3, Math.max(56, longest + 14));
  const [right, middle] = [width - left, width / 2];
  const level = (place) => TOP + step * (place + 0.5);
  const curves = pairs.map((pair) => {
    const [start, end] = [level(pair.from), level(pair.to)];
    const d = `M${left} ${start} C${middle} ${start} ${middle} ${end} ${right} ${end}`;
    const thickness = Math.max(1.5, pair.share * step * 0.66);
    const style = { class: `pair ribbon hue${pair.from % HUES} ${pair.shade}`, "stroke-width": thickness };
    return tag("path", { d, ...style }, tooltip(describe(pair)));
  });
  const portColumn = (heading, end, x, outward) => {
    const busy = new Set(pairs.map((pair) => pair[end]));
    const anchor = outward < 0 ? "end" : "";
    const stops = ports.map((port, place) =>
      tag(
        "g",
        { class: busy.has(place) ? "stop" : "stop quiet", transform: `translate(${x} ${level(place)})` },
        tooltip(port.label),
        tag("rect", { x: -2, y: -step * 0.38, width: 4, height: step * 0.76, rx: 2 }),
        tag("text", { class: anchor, x: 10 * outward, y: 4 }, shorten(port.label, left - 12)),
      ),
    );
    return [tag("text", { class: `quiet ${anchor}`, x: x + 10 * outward, y: 12 }, heading), stops];
  };
  const portColumns = [portColumn("From", "from", left, -1), portColumn("To", "to", right, 1)];
  return drawing(width, TOP + step * ports.length, "The matching", tag("g", {}, curves), portColumns);
}

// Ports that send nothing are listed too, so that the list keeps its shape from round to round.
function list(ports, pairs) {
  const busy = new Set(pairs.map((pair) => pair.from));
  const all = ports.length > MOST_LISTED_PAIRS ? [] : ports;
  const idle = all.map(({ label }, from) => ({ src: label, from })).filter((p) => !busy.has(p.from));
  const items = [...pairs, ...idle].sort((a, b) => a.from - b.from).map((pair) =>
    tag(
      "li",
      pair.bytes ? { class: `pair ${pair.shade}`, title: describe(pair) } : { class: "quiet" },
      tag("span", {}, tag("bdi", {}, pair.src), pair.bytes && [" → ", tag("bdi", {}, pair.dst)]),
      tag("progress", { value: pair.share ?? 0 }),
    ),
  );
  return tag("ul", { class: "pairs" }, items);
}
