// The flows that have not ended, oldest first.

import { note, tag } from "./dom.js";
import { count, duration, size } from "./format.js";

const STANDINGS = {
  stalled: "Its sender reports no progress, so it gets only what is left over.",
  doubted: "The switch counted far less than its sender reported, so it gets only what is left over.",
  overrunning: "It sent more than it was granted, so it is held in the penalty lane.",
};

export function flowsView(status) {
  if (!status.flows.length) return note("No flow is waiting.");
  const inRound = new Set(status.matching.map((grant) => grant.flow));
  const headings = ["Flow", "From", "To", "Granted", "Size", "Waited", "State"].map((heading) =>
    tag("th", { class: ["Size", "Waited"].includes(heading) ? "number" : "" }, heading),
  );
  const rows = status.flows.map((flow) => row(flow, inRound.has(flow.flow)));
  const cut = status.waiting_flows > rows.length;
  return [
    tag("table", {}, tag("thead", {}, tag("tr", {}, headings)), tag("tbody", {}, rows)),
    cut && note(`These are the oldest ${rows.length} of ${count(status.waiting_flows)}.`),
  ];
}

function row(flow, inRound) {
  const text = (words, title = words) => tag("td", { class: "label", title }, words);
  const number = (words) => tag("td", { class: "number" }, words);
  const granted = tag("progress", { value: 1 - flow.remaining / (flow.size || 1) });
  const [state, tone, meaning = ""] = stateOf(flow, inRound);
  return tag(
    "tr",
    {},
    text(flow.label || `#${flow.flow}`, [`#${flow.flow}`, flow.label, ...flow.path].join(" ")),
    text(flow.src),
    text(flow.dst),
    tag("td", { class: "quiet" }, flow.observed ? "observed" : granted),
    number(`${flow.observed ? "≥ " : ""}${size(flow.size)}`),
    number(duration(flow.waited_ms)),
    tag("td", { class: tone, title: meaning }, state),
  );
}

function stateOf(flow, inRound) {
  if (flow.standing !== "good") return [flow.standing, "warning", STANDINGS[flow.standing]];
  if (flow.deadline_ms < 0) return ["overdue", "error", "Its deadline has passed."];
  if (inRound) return ["sending", "good"];
  return [flow.observed || flow.remaining ? "waiting" : "finishing", "quiet"];
}
