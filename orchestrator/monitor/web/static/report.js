// The report: a table of runs, each with a switch, and their curves laid over each other.
// A study's result comes first.

import { byId, element, printable } from "./dom.js";
import { fieldMap } from "./map.js";
import { plot, stroke } from "./plot.js";
import { studyCards } from "./study.js";
import { capital, count, number, ranges } from "./words.js";

const { runs, titles, linear } = JSON.parse(byId("data").textContent);
const finals = Object.keys(titles).filter((name) => runs.some((run) => name in run.metrics));
const drawable = Object.keys(titles).filter((name) => runs.some((run) => run.curves[name]));
const charts = drawable.map((name) => {
  const chart = element("div", "chart");
  byId("charts").append(element("div", "card", element("h2", "", capital(titles[name])), chart));
  return [name, chart];
});

const listed = (ids) => (ids.length > 5 ? `${count(ids.length)} agents` : ranges(ids) || "–");

byId("columns").append(
  ...["run", "status", "attacked", "look poisoned", "lost"].map((text) => element("th", "", text)),
  ...["agents", "rounds", "rounds/s", ...finals.map((name) => titles[name])]
    .map((text) => element("th", "n", text)));

for (const run of runs) {
  run.shown = Object.assign(element("input"), { type: "checkbox", checked: true });
  const words = [run.status, ...[run.attacked, run.suspects, run.lost].map(listed)];
  const numbers = [
    run.agents ? count(run.agents) : "–", count(run.round), number(run.rounds_per_second),
    ...finals.map((name) => run.metrics[name] === null ? "not finite" : number(run.metrics[name])),
  ];
  byId("runs").append(element("tr", "",
    element("td", "", element("label", "", run.shown, stroke(run), run.label)),
    ...words.map((text) => element("td", "", text)),
    ...numbers.map((text) => element("td", "n", text))));
}

for (const { field, label } of runs.filter((run) => run.field)) {
  const card = element("section", "card");
  byId("charts").before(card);
  fieldMap(card, runs.length > 1 ? `Field of ${label}` : "Field")(field);
}

for (const run of runs.filter(({ study }) => study)) byId("studies").append(...studyCards(run));

function draw() {
  const across = byId("across").value;
  for (const [name, chart] of charts) {
    const lines = runs.filter((run) => run.shown.checked && run.curves[name]).map((run) => (
      { ...run, name: printable(run.label), x: run.curves[across] ?? [], y: run.curves[name] }));
    plot(chart, lines, { log: byId("log").checked && !linear.includes(name), across, zoom: true });
  }
}

addEventListener("change", draw);
addEventListener("resize", draw);
matchMedia("(prefers-color-scheme: dark)").onchange = draw;
draw();
