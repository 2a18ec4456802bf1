// Each switch: its state, the pipeline chosen for it, and what of ours it holds.

import { labelCell, numberCell, table, tag } from "./dom.js";
import { count } from "./format.js";

export function switchesView({ role, switches }) {
  const rows = switches.map((one) => {
    const [state, tone] = stateOf(one, role);
    return [
      labelCell(one.name),
      tag("td", { class: tone }, state),
      tag("td", {}, one.pipeline ?? "–"),
      [one.rules, one.meters, one.errors].map((number) => numberCell(count(number))),
    ];
  });
  return table(["Switch", "State", "Pipeline", ">Rules", ">Meters", ">Errors"], rows);
}

function stateOf({ connected, ready }, role) {
  if (!connected) return ["not connected", "error"];
  if (role === "standby") return ["watched", "quiet"];
  return ready ? ["ready", "good"] : ["not ready", "warning"];
}
