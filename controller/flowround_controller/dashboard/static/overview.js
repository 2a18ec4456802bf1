// The top of the page: the role, the settings, what is wrong, and the main figures.

import { tag } from "./dom.js";
import { count, counted, duration, percent, rate } from "./format.js";
import { hostPorts } from "./ports.js";

const SOLVER_TONES = { ok: "good", slow: "warning", failing: "error" };
const ROLES = {
  active: ["Active", "good", "This controller schedules the flows."],
  standby: ["Standby", "warning", "This controller changes nothing until it takes over."],
};

export function roleView({ role }) {
  const [name, tone, title] = ROLES[role];
  return tag("span", { class: tone, title }, name);
}

export function settingsView(status) {
  return [
    `policy ${status.policy}`,
    `least ${status.objective} response`,
    `rounds of ${duration(status.round_ms)}`,
    `up ${duration(Math.ceil(status.uptime_s) * 1000)}`,
  ].join(" · ");
}

export function problemsView(status) {
  return status.problems.map(({ severity, text }) =>
    tag("p", { class: `problem ${severity}` }, tag("b", {}, `${severity} `), text),
  );
}

export function figuresView(status) {
  return [waiting, throughput, responses, planned, lateRounds, solver].map((figure) => {
    const [name, value, detail, tone = ""] = figure(status);
    const values = [tag("dd", { class: `value ${tone}` }, value), tag("dd", {}, detail)];
    return tag("div", {}, tag("dt", {}, name), values);
  });
}

function waiting(status) {
  const { finished, missed_deadline: missed } = status.ended_flows;
  const detail = `${count(finished)} finished${missed ? `, ${count(missed)} late` : ""}`;
  return ["Waiting flows", count(status.waiting_flows), detail];
}

function throughput(status) {
  const total = (key) => hostPorts(status).reduce((sum, port) => sum + port[key], 0);
  const [used, capacity] = [total("egress_used_bps"), total("egress_bps")];
  return ["Throughput", rate(used), `${percent(used / (capacity || 1))} of ${rate(capacity)}`];
}

function responses(status) {
  const times = status.recent.map((flow) => flow.response_ms).sort((a, b) => a - b);
  if (!times.length) return ["Median response", "–", "no flow has finished"];
  const quantile = (share) => duration(times[Math.ceil(share * times.length) - 1]);
  return ["Median response", quantile(0.5), `p99 ${quantile(0.99)}, last ${count(times.length)}`];
}

function planned(status) {
  const share = status.granted_bytes ? percent(status.planned_share) : "–";
  return ["Planned", share, "of the granted bytes"];
}

function lateRounds({ late_rounds: late, rounds }) {
  const tone = late > rounds / 20 ? "warning" : "";
  return ["Late rounds", count(late), `of ${counted(rounds, "round")}`, tone];
}

function solver({ solver: { state, last_solve_ms: took, plan_age_ms: age } }) {
  const facts = [took !== null && `took ${duration(took)}`, age !== null && `${duration(age)} old`];
  const none = state === "unused" ? "this policy has no plan" : "no plan yet";
  return ["Solver", state, facts.filter(Boolean).join(", ") || none, SOLVER_TONES[state]];
}
