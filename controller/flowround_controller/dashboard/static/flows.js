// The flows, and the groups of flows, that have not ended, oldest first.

import { labelCell, note, numberCell, table, tag } from "./dom.js";
import { count, duration, size } from "./format.js";

const STANDINGS = {
  stalled: "Its sender reports no progress, so it gets only what is left over.",
  doubted: "The switch counted far less than its sender reported, so it gets only what is left over.",
  overrunning: "It sent more than it was granted, so it is held in the penalty lane.",
};

export function flowsView(status) {
  if (status.role === "standby") return note("A standby has no flows. The active controller has them.");
  if (!status.flows.length) return note("No flow is waiting.");
  const inRound = new Set(status.matching.map((grant) => grant.flow));
  const grouped = status.flows.some((flow) => flow.group);
  const headings = ["Flow", grouped && "Group", "From", "To", "Granted", ">Size", ">Waited", "State"];
  const rows = status.flows.map((flow) => row(flow, inRound.has(flow.flow), grouped));
  const cut = status.waiting_flows > rows.length;
  return [
    table(headings.filter(Boolean), rows),
    cut && note(`These are the oldest ${rows.length} of ${count(status.waiting_flows)}.`),
  ];
}

export function groupsView({ groups }) {
  if (!groups.length) return note("No waiting flow names a group.");
  const rows = groups.map((group) => [
    labelCell(group.group),
    numberCell(count(group.flows)),
    numberCell(size(group.remaining)),
    numberCell(duration(group.waited_ms)),
  ]);
  return table(["Group", ">Flows", ">Left", ">Waited"], rows);
}

function row(flow, inRound, grouped) {
  const granted = tag("progress", { value: 1 - flow.remaining / (flow.size || 1) });
  const [state, tone, meaning = ""] = stateOf(flow, inRound);
  return [
    labelCell(flow.label || `#${flow.flow}`, [`#${flow.flow}`, flow.label, ...flow.path].join(" ")),
    grouped && labelCell(flow.group ?? ""),
    labelCell(flow.src),
    labelCell(flow.dst),
    tag("td", { class: "quiet" }, flow.observed ? "observed" : granted),
    numberCell(`${flow.observed ? "≥ " : ""}${size(flow.size)}`),
    numberCell(duration(flow.waited_ms)),
    tag("td", { class: tone, title: meaning }, state),
  ];
}

function stateOf(flow, inRound) {
  if (flow.standing !== "good") return [flow.standing, "warning", STANDINGS[flow.standing]];
  if (flow.deadline_ms < 0) return ["overdue", "error", "Its deadline has passed."];
  if (inRound) return ["sending", "good"];
  return [flow.observed || flow.remaining ? "waiting" : "finishing", "quiet"];
}
