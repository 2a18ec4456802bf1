// The top of the page: the role, the settings, what is wrong, and the main figures.

import { tag } from "./dom.js";
import { count, counted, duration, percent, rate } from "./format.js";
import { hostPorts } from "./ports.js";

const SOLVER_TONES = { ok: "good", slow: "warning", failing: "error" };
const MODES = {
  schedule: ["Scheduling", "good"],
  watch: ["Watching only", "ingress"],
  trial: ["Trial", "observed"],
};
const ROLES = {
  active: ["Active", "good", "This controller is in charge of the switches."],
  standby: ["Standby", "warning", "This controller changes nothing until it takes over."],
};

export const isWatching = ({ mode, trial }) => mode === "watch" || trial?.now === "watching";

export function roleView({ role }) {
  const [name, tone, title] = ROLES[role];
  return tag("span", { class: tone, title }, name);
}

export function modeView({ mode, trial }) {
  const [name, tone] = MODES[mode];
  return tag("span", { class: tone }, trial ? `${name}: ${trial.now} now` : name);
}

export function adviceView({ advice }) {
  return advice.map((text) => tag("p", { class: "problem advice" }, withCode(text)));
}

// The controller's sentences have commands and keys between backticks.
const withCode = (text) => text.split("`").map((part, place) => (place % 2 ? tag("code", {}, part) : part));

export function settingsView(status) {
  return [
    `policy ${status.policy}`,
    `objective ${status.objective}`,
    `rounds of ${duration(status.round_ms)}`,
    `up ${duration(Math.ceil(status.uptime_s) * 1000)}`,
  ].join(" · ");
}

export function problemsView(status) {
  return status.problems.map(({ severity, text }) =>
    tag("p", { class: `problem ${severity}` }, tag("b", {}, `${severity} `), withCode(text)),
  );
}

export function figuresView(status) {
  const last = status.trial ? trialResult : lateRounds;
  return [waiting, throughput, responses, scheduled, solver, last].map((figure) => {
    const [name, value, detail, tone = ""] = figure(status);
    const values = [tag("dd", { class: `value ${tone}` }, value), tag("dd", {}, detail)];
    return tag("div", {}, tag("dt", {}, name), values);
  });
}

function waiting(status) {
  const { finished, cancelled, missed_deadline: missed } = status.ended_flows;
  const detail = `${count(finished)} finished${cancelled ? `, ${count(cancelled)} cancelled` : ""}${missed ? `, ${count(missed)} late` : ""}`;
  return ["Flows under way", count(status.waiting_flows), detail];
}

function throughput(status) {
  const all = hostPorts(status);
  const ports = all.filter((port) => port.measured);
  if (!ports.length) return ["Throughput", "unknown", "no port has been measured"];
  const total = (key) => ports.reduce((sum, port) => sum + port[key], 0);
  const [used, capacity] = [total("egress_used_bps"), total("egress_bps")];
  const part = ports.length < all.length ? `, on ${count(ports.length)} of ${count(all.length)} ports` : "";
  return ["Throughput", rate(used), `${percent(used / capacity)} of ${rate(capacity)}${part}`];
}

function responses(status) {
  const times = status.recent.map((flow) => flow.response_ms).sort((a, b) => a - b);
  if (!times.length) return ["Median response", "–", "no flow has finished"];
  const quantile = (share) => duration(times[Math.ceil(share * times.length) - 1]);
  return ["Median response", quantile(0.5), `p99 ${quantile(0.99)}, last ${count(times.length)}`];
}

function scheduled({ scheduled_share: share }) {
  return share === null ? ["Scheduled", "–", "no bytes yet"] : ["Scheduled", percent(share), "of all bytes"];
}

function trialResult({ trial: { mean, pairs, pairs_needed: needed } }) {
  if (!mean) {
    const lack = pairs < needed ? `${pairs} of ${needed} pairs of periods` : "too few flows";
    return ["Trial so far", "too early", lack];
  }
  const change = (gain) => `${gain > 0 ? "−" : "+"}${percent(Math.abs(gain))}`;
  const interval = `mean response ${change(mean.gain_high)} to ${change(mean.gain_low)}`;
  if (mean.verdict === "unclear") return ["Trial so far", "unclear", interval];
  const tone = mean.verdict === "faster" ? "good" : "error";
  return ["Trial so far", `${percent(Math.abs(mean.gain))} ${mean.verdict}`, interval, tone];
}

function lateRounds({ late_rounds: late, rounds }) {
  const tone = late > rounds / 20 ? "warning" : "";
  return ["Late rounds", count(late), `of ${counted(rounds, "round")}`, tone];
}

function solver({ solver: { state, solves, last_solve_ms: took }, planned_share: share }) {
  const details = {
    unused: "this policy has no plan",
    starting: "flows go by a shortcut",
    failing: "flows go by a shortcut",
  };
  const working = solves ? `LP placed ${percent(share)}, ${duration(took)}` : "nothing to solve yet";
  return ["Solver", state, details[state] ?? working, SOLVER_TONES[state]];
}
