// What the views need to know about a port of /v1/status.

import { count, percent, rate } from "./format.js";

export const DIRECTIONS = ["ingress", "egress"];

export const nameOf = (port) => `${port.switch}:${port.port}`;
export const hostPorts = (status) => status.ports.filter((port) => !port.peer);
export const useOf = (port, way) => port[`${way}_used_bps`] / port[`${way}_bps`];
export const scheduledUseOf = (port, way) => useOf(port, way) - port[`${way}_unscheduled_bps`] / port[`${way}_bps`];
export const titleOf = (port) => (port.peer ? `${port.switch}–${port.peer.replace(/:[^:]*$/, "")}` : port.label);
export const useText = (port, way) => (port.measured ? percent(useOf(port, way)) : "unknown");
export const isWanted = (port, wanted) => wanted(port.label, nameOf(port), port.peer);
export const peakUseOf = (port) => Math.max(useOf(port, "ingress"), useOf(port, "egress"));

// The attributes of an element by which a port is chosen.
export function chooser(port, chosen) {
  const isChosen = port === chosen || (port.peer !== null && port.peer === chosen?.label);
  return { "data-port": port.label, role: "button", tabindex: 0, "aria-pressed": isChosen };
}

export function useInWords(port, way) {
  const unscheduled = port.measured ? `, ${rate(port[`${way}_unscheduled_bps`])} unscheduled` : "";
  return `${useText(port, way)} of ${rate(port[`${way}_bps`])}${unscheduled}`;
}

// One end of each link between switches.
export function links(status) {
  const seen = new Set();
  return status.ports.filter((port) => port.peer && seen.add(nameOf(port)) && !seen.has(port.peer));
}

export function describe(port) {
  const dropped = Object.values(port.dropped_packets).reduce((sum, packets) => sum + packets, 0);
  return [
    `${port.peer ? `To ${port.peer}` : port.label}, on ${nameOf(port)}: ${port.state}`,
    ...DIRECTIONS.map((way) => `${way} ${useInWords(port, way)}`),
    `packets dropped by meters: ${count(dropped)}`,
  ].join("\n");
}
