// The switches in tiers, with their links. A switch holds a cell for each of its host ports.

import { drawing, note, tag, tooltip } from "./dom.js";
import { count, counted } from "./format.js";
import { shortener, widthOf } from "./names.js";
import { DIRECTIONS, chooser, describe, hostPorts, isWanted, links, nameOf, peakUseOf, scheduledUseOf, useOf } from "./ports.js";
import { stateOf } from "./switches.js";

const MOST_CELLS = 1024;
const LEAST_SWITCH_WIDTH = 62;
const GAP = 6;
const HEAD_HEIGHT = 30;
const TIER_GAP = 96;

export function fabricView(status, room, wanted) {
  const all = hostPorts(status);
  const hosts = all.filter((port) => isWanted(port, wanted));
  const cells = hosts.length > MOST_CELLS ? [] : hosts;
  const owners = new Map(status.ports.map((port) => [nameOf(port), port.switch]));
  const tiers = tiersOf(status, owners);
  const width = Math.max(room, ...tiers.map((tier) => tier.length * (LEAST_SWITCH_WIDTH + GAP)));
  const boxes = new Map();
  // A link within the top tier arches over it.
  let y = tiers.length === 1 && links(status).length ? TIER_GAP : 1;
  for (const tier of tiers) {
    const share = width / tier.length;
    const roomy = hosts.length <= 12 && status.switches.length === 1;
    const placed = tier.map((unit, place) => {
      const ports = cells.filter((port) => port.switch === unit.name);
      const box = measure(ports, share - GAP, roomy);
      boxes.set(unit.name, { ...box, unit, ports, y, x: share * (place + 0.5) - box.width / 2 });
      return box.height;
    });
    y += Math.max(...placed) + TIER_GAP;
  }
  const trunks = links(status);
  const boldest = trunks.length > 16 ? 2 : 5;
  const wires = trunks.map((port) =>
    wire(port, boxes.get(port.switch), boxes.get(owners.get(port.peer)), boldest, status.chosen),
  );
  const shorten = {
    port: shortener(cells.map((port) => port.label)),
    switch: shortener(boxes.keys()),
  };
  const switches = [...boxes.values()].map((box) => switchBox(box, status, shorten));
  return [
    drawing(width, y - TIER_GAP + 1, "The fabric", tag("g", {}, wires), switches),
    cells !== hosts && note(`Its ${counted(hosts.length, "host port")} are too many to draw. Filter them.`),
    hosts.length < all.length && note(`The filter leaves ${count(hosts.length)} of ${counted(all.length, "host port")}.`),
  ];
}

// Top tier first. A switch's tier is its distance from the nearest switch that has hosts.
function tiersOf(status, owners) {
  const trunks = status.ports.filter((port) => port.peer);
  const tiers = [];
  let left = status.switches;
  // The port "*" only stands for the world beyond a switch without OpenFlow.
  let reached = new Set(hostPorts(status).filter((port) => port.port !== "*").map((port) => port.switch));
  while (left.length) {
    const near = left.filter((unit) => reached.has(unit.name));
    const tier = near.length ? near : left;
    const names = new Set(tier.map((unit) => unit.name));
    tiers.unshift(tier);
    left = left.filter((unit) => !names.has(unit.name));
    reached = new Set(trunks.filter((p) => names.has(p.switch)).map((p) => owners.get(p.peer)));
  }
  return tiers;
}

function measure(ports, room, roomy) {
  if (!ports.length) return { width: Math.min(room, 120), height: HEAD_HEIGHT };
  const longest = Math.max(...ports.map((port) => widthOf(port.label)));
  const least = Math.min(130, Math.max(roomy ? 96 : 46, longest + (roomy ? 20 : 10)));
  const most = Math.max(1, Math.floor((room - GAP) / (least + GAP)));
  const rows = Math.ceil(ports.length / most);
  const columns = Math.ceil(ports.length / rows);
  const cell = { width: Math.min(150, (room - GAP) / columns - GAP), height: roomy ? 52 : 34 };
  const width = columns * (cell.width + GAP) + GAP;
  return { cell, columns, width, height: HEAD_HEIGHT + rows * (cell.height + GAP) };
}

function wire(port, one, other, boldest, chosen) {
  const [upper, lower] = one.y <= other.y ? [one, other] : [other, one];
  const [from, to] = [upper, lower].map((box) => box.x + box.width / 2);
  const below = upper.y + upper.height;
  const d =
    upper.y === lower.y
      ? `M${from} ${upper.y} C${from} ${upper.y - 40} ${to} ${upper.y - 40} ${to} ${upper.y}`
      : `M${from} ${below} L${to} ${lower.y}`;
  const use = Math.min(1, peakUseOf(port));
  const kind = `wire ${port.state} ${port.measured ? "" : "unmeasured"} ${use > 0.02 ? "busy" : ""}`;
  const thickness = 0.75 + boldest * use;
  const lines = [tag("path", { d, class: "reach" }), tag("path", { d, class: kind, "stroke-width": thickness })];
  return tag("g", chooser(port, chosen), tooltip(describe(port)), lines);
}

function switchBox({ unit, ports, x, y, width, height, cell, columns }, { role, chosen }, shorten) {
  const [state, tone] = stateOf(unit, role);
  const holds = `${counted(unit.rules, "rule")}, ${counted(unit.meters, "meter")}`;
  const facts = unit.ready && unit.openflow ? `${state}, ${holds}` : state;
  const hasRoom = width > 420;
  const [dotX, nameX] = width < 80 ? [8, 14] : [14, 24];
  const name = shorten.switch(unit.name, width - nameX - (hasRoom ? 260 : 2));
  const cells = ports.map((port, place) => {
    const left = GAP + (place % columns) * (cell.width + GAP);
    const top = HEAD_HEIGHT + Math.floor(place / columns) * (cell.height + GAP);
    return portCell(port, left, top, cell, shorten.port, chosen);
  });
  return tag(
    "g",
    { class: `switch ${tone}`, transform: `translate(${x} ${y})` },
    tooltip(`${unit.name}: ${facts}`),
    tag("rect", { class: "chassis", width, height, rx: 8 }),
    tag("circle", { cx: dotX, cy: 15, r: 3.5 }),
    tag("text", { x: nameX, y: 19 }, name),
    hasRoom && tag("text", { class: "quiet end", x: width - 10, y: 19 }, facts),
    cells,
  );
}

function portCell(port, x, y, { width, height }, shorten, chosen) {
  const roomy = height > 40;
  const [inset, thickness] = roomy ? [10, 6] : [5, 4];
  const length = width - 2 * inset;
  const bars = DIRECTIONS.map((way, row) => {
    const top = height - inset - thickness - (1 - row) * (thickness + 2) + (roomy ? 0 : 1);
    const bar = { x: inset, y: top, height: thickness, rx: 2 };
    return [
      tag("rect", { ...bar, class: "track", width: length }),
      tag("rect", { ...bar, class: `${way} pale`, width: length * Math.min(1, useOf(port, way)) }),
      tag("rect", { ...bar, class: way, width: length * Math.max(0, Math.min(1, scheduledUseOf(port, way))) }),
    ];
  });
  return tag(
    "g",
    { class: `port ${port.state} ${port.measured ? "" : "unmeasured"}`, transform: `translate(${x} ${y})`, ...chooser(port, chosen) },
    tooltip(describe(port)),
    tag("rect", { class: "cell", width, height, rx: 5 }),
    tag("text", { x: inset, y: roomy ? 20 : 15 }, shorten(port.label, length + 2)),
    bars,
  );
}
