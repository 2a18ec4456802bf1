// The flows under way, fastest first, and their groups. The controller has applied the filter.

import { labelCell, note, numberCell, table, tag } from "./dom.js";
import { count, duration, rate, size } from "./format.js";

const STANDINGS = {
  stalled: "Its sender reports no progress, so it gets only what is left over.",
  overrunning: "Its sender ignores its rate, so the switch holds it.",
};
const CHOSEN_BY = { lp: "by the LP", shortcut: "by a shortcut", policy: "by the policy", floor: "on its floor", alone: "no rival" };
const STATE_ORDER = ["sending", "unscheduled", "waiting", "expected"];
// The status lists at most this many groups.
const MOST_GROUPS = 200;

export function flowsView({ role, flows, flow_states: states, waiting_flows: underWay, chosen }) {
  if (role === "standby") return note("A standby has no flows. The active controller has them.");
  if (!underWay) return note("No flow is under way.");
  if (!flows.length) return note(chosen ? "No flow here." : "No flow matches the filter.");
  const place = (flow) => STATE_ORDER.indexOf(flow.state);
  const rows = [...flows].sort((a, b) => b.used_bps - a.used_bps || place(a) - place(b)).map(row);
  const all = Object.values(states).reduce((sum, some) => sum + some);
  return [
    table(["Flow", "From", "To", ">Rate", ">Sent", ">Age", "State"], rows),
    all > flows.length && note(`These are ${flows.length} of ${count(all)}: the fastest, and then the oldest.`),
  ];
}

export function groupsView({ groups }) {
  if (!groups.length) return note("None of these flows names a group.");
  const rows = groups.map((group) => [
    labelCell(group.group),
    [count(group.flows), size(group.remaining), duration(group.waited_ms)].map(numberCell),
  ]);
  return [
    groups.length >= MOST_GROUPS && note(`Only the oldest ${groups.length} are listed.`),
    table(["Group", ">Flows", ">Left", ">Age"], rows),
  ];
}

const small = (words) => words && tag("small", {}, words);

function row(flow) {
  const [name, ...more] = new Set([flow.label, flow.service, flow.group && `group ${flow.group}`].filter(Boolean));
  const [state, tone, detail, title = ""] = stateOf(flow);
  const host = (end) => tag("td", { class: "label host" }, flow[end], small(flow[`${end}_address`]));
  return [
    tag("td", { class: "label", title: [`Flow ${flow.flow}`, ...flow.path].join(" ") }, name ?? portOf(flow), small(more.join(", ") || flow.known)),
    host("src"),
    host("dst"),
    tag("td", { class: `number ${flow.state}` }, rate(flow.used_bps), tag("progress", { value: flow.used_bps / flow.full_bps })),
    tag("td", { class: "number" }, size(flow.sent), small(flow.size_known && `of ${size(flow.size)}`)),
    numberCell(duration(flow.waited_ms)),
    tag("td", { class: tone, title }, state, small(detail)),
  ];
}

// With no better name, a flow is known by its server's port, which is nearly always the lower one.
function portOf(flow) {
  const ports = [flow.src_address, flow.dst_address].map((address) => /^(?:\[.*\]|[^:]*):(\d+)$/.exec(address ?? "")?.[1]);
  return ports.some(Boolean) ? `port ${Math.min(...ports.filter(Boolean))}` : `flow ${flow.flow}`;
}

function stateOf({ state, standing, holder, chosen_by: chosenBy, deadline_ms: deadline }) {
  const detail = CHOSEN_BY[chosenBy] ?? (state === "waiting" && `held by ${holder}`);
  if (state === "unscheduled") return [state, "quiet", "", "Nobody holds it: it is observed, protected or only watched."];
  if (state === "expected") return [state, "quiet", "no traffic yet"];
  if (standing in STANDINGS) return [standing, "warning", detail, STANDINGS[standing]];
  if (deadline < 0) return ["overdue", "error", detail, "Its deadline has passed."];
  return [state, state === "sending" ? "good" : "", detail];
}
