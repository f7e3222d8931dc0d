// What the page says in words: the header, the four verdicts and the events.

import { byId, element, pill, printable, write } from "./dom.js";
import { direction } from "./trend.js";
import { call, count, duration, number, percent, plural, ranges, tone } from "./words.js";

function notice({ status, link, pulse, heardAt }) {
  if (link === "refused") {
    const text = "The server turned this page away. If it restarted, open the address it printed.";
    return [text, !status?.ended];
  }
  if (link === "dropped" && status?.ended) {
    const text = "The run has ended and its server has closed. This is its final state.";
    return [`${text} To serve it again: p2p-orchestrator watch DIR --web PORT`, false];
  }
  if (link === "dropped") {
    const since = duration((Date.now() - heardAt) / 1000);
    return [`No connection for ${since}; trying again. What you see is old.`, true];
  }
  if (pulse.stale_s) {
    const since = duration(pulse.stale_s);
    return [`The collector has written nothing for ${since}. What you see is old.`, true];
  }
  const unread = status && !status.updated && !status.ended;
  return [unread ? "This folder's status.json is missing or damaged." : "", false];
}

export function drawHeader(run) {
  const [text, stale] = notice(run);
  write(byId("notice"), text, stale ? "bad" : "").hidden = !text;
  document.body.classList.toggle("stale", stale);
  const { status } = run;
  if (!status) return;
  write(byId("name"), status.title);
  write(byId("status"), stale ? "stale" : status.status, stale ? "bad" : tone(status.status));
  const size = `${plural(run.agents.size, "agent")} on ${plural(status.nodes.length, "node")}`;
  const about = [status.algorithm, status.problem, run.agents.size && size];
  write(byId("about"), about.filter(Boolean).join(" · "));
  write(byId("round"), count(status.round));
  write(byId("pace"), [
    status.rounds < 1e12 && `of ${count(status.rounds)}`, // the limit stands for no end
    !stale && status.rounds_per_second && `${number(status.rounds_per_second)} rounds/s`,
    !stale && status.seconds_left && `${duration(status.seconds_left)} left`,
  ].filter(Boolean).join(" · "));
  const done = status.round / Math.max(1, status.rounds);
  byId("progress").value = done;
  const standing = stale ? "stale" : status.ended ? status.status : percent(done);
  document.title = printable(`${standing} · ${status.title}`);
}

function trend({ status, curves }) {
  if (!status.headline.length) return ["–", "no sample yet", ""];
  const [name, title] = status.headline[0];
  const now = status.metrics[name];
  const said = `${title} ${now === null ? "not finite" : number(now)}`;
  if (status.status === "diverged" || now === null) return ["Diverged", said, "bad"];
  const values = curves[name] ?? [];
  const going = direction(curves.round ?? [], values);
  if (going === undefined) return ["Too early to say", said, ""];
  const text = `${said}, from ${number(values.find((value) => value) ?? 0)}`;
  if (going < 0) return ["↘ Converging", text, "good"];
  // Agents also differ more as their data does, as a field's do in rough weather.
  if (going > 0 && name === "disagreement") return ["↗ Rising", text, ""];
  return going > 0 ? ["↗ Getting worse", text, "bad"] : ["→ Level", text, ""];
}

function barrier({ status, network }) {
  if (status.ended) return ["Nobody", "the run has ended", ""];
  if (status.holdup) return [call(status.holding_up, network.names), status.holdup, "warn"];
  if (status.status === "starting") return ["Nobody", "the nodes are starting", ""];
  return ["Nobody", "no agent keeps the others waiting", ""];
}

function poisoned({ status, network }) {
  const { suspects } = status;
  const attacked = new Set(status.attacked);
  const found = suspects.filter((id) => attacked.has(id)).length;
  let text = "the experiment attacks none";
  if (attacked.size) {
    text = `${count(found)} of the ${count(attacked.size)} that the experiment attacks`;
    if (found < suspects.length) text += `, and ${plural(suspects.length - found, "other")}`;
  }
  if (suspects.length) return [call(suspects, network.names), text, "poison"];
  const judged = status.status === "starting" || status.agents.score?.some(Number.isFinite);
  if (!judged) return ["Not judged", `${status.algorithm} names no suspects`, ""];
  return ["Nobody", text, ""];
}

function lost({ status, network, agents }) {
  const absent = ["lost", "silent", "unseen"];
  const present = [...agents.values()].filter(({ state }) => !absent.includes(state));
  const text = `${count(present.length)} of ${plural(agents.size, "agent")} present`;
  if (!status.lost.length) return ["Nobody", text, ""];
  const which = status.lost.length > 4 ? `; lost: ${ranges(status.lost, 4)}` : "";
  return [call(status.lost, network.names), text + which, "bad"];
}

export function drawVerdicts(run) {
  if (!run.status) return;
  for (const [id, judge] of Object.entries({ trend, barrier, poisoned, lost })) {
    const [verdict, text, mood] = judge(run);
    write(byId(id).querySelector("b"), verdict, mood).title = printable(verdict);
    write(byId(id).querySelector("p"), text);
  }
}

export function drawEvents({ events }) {
  byId("events").replaceChildren(...events.toReversed().map((event) => {
    const item = element("li", "",
      element("span", "muted n", count(event.round)),
      pill(event.kind, tone(event.kind)),
      element("span", "", event.text));
    item.title = `round ${event.round}, ${new Date(1000 * event.time).toLocaleString()}`;
    return item;
  }));
}
