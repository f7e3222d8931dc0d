// A study's result: the sites that are missing, a forest plot, the fit, and each site's influence.

import { element } from "./dom.js";
import { capital, count, number, plural } from "./words.js";

const MEASURES = {
  auc: "AUC", concordance: "concordance within sites", r_squared: "R²", dispersion: "dispersion",
};

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const card = (look, title, ...rest) => element("section", `card ${look}`, element("h2", "", title), ...rest);
const sentence = (text, look = "") => element("p", look, text);
const siteName = ({ site, agent }) => site ?? `agent ${agent}`;

function grid(head, rows, look = "") {
  const cell = (tag) => (content, at) => content instanceof HTMLTableCellElement
    ? content : element(tag, at ? "n" : "", content);
  return element("div", `scroll ${look}`, element("table", "",
    element("thead", "", element("tr", "", ...head.map(cell("th")))),
    element("tbody", "", ...rows.map((row) => element("tr", "", ...row.map(cell("td")))))));
}

/** The intercept has no place on the others' scale. */
function forest({ coefficients, all_sites: everyone, ratio }) {
  const others = new Map((everyone ?? []).map((row) => [row.term, row]));
  const drawn = coefficients.filter(({ term }) => term !== "Intercept");
  const ends = [0, ...drawn.flatMap((row) => [row.conf_low, row.conf_high])];
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const place = (value) => `${3 + 94 * Math.min(1.02, Math.max(-0.02, (value - low) / (high - low || 1)))}%`;
  const shown = (value) => number(ratio ? Math.exp(value) : value);
  const words = (row) => (row ? `${shown(row.estimate)} (${shown(row.conf_low)} to ${shown(row.conf_high)})` : "");
  const bar = (row, y, look) => (row ? [
    shape("line", { x1: place(row.conf_low), x2: place(row.conf_high), y1: y, y2: y, class: look }),
    shape("circle", { cx: place(row.estimate), cy: y, r: 3, class: look }),
  ] : []);
  const picture = (row) => element("td", "forest", shape("svg", {},
    shape("line", { x1: place(0), x2: place(0), y1: -5, y2: 27, class: "guide" }),
    ...(drawn.includes(row)
      ? [...bar(others.get(row.term), 18, "beside"), ...bar(row, everyone ? 8 : 11, "estimate")] : [])));
  const ticks = [0, ...[low, high].filter((end) => Math.abs(end) > (high - low) / 8)];
  const axis = element("th", "forest", shape("svg", {},
    ...ticks.map((tick) => shape("text", { x: place(tick), y: 16 }, shown(tick)))));
  return grid(
    ["term", `${ratio ?? "estimate"} (95% interval)`, "p", axis, ...(everyone ? ["with all sites"] : [])],
    coefficients.map((row) => [
      row.term, words(row), row.p_value < 0.001 ? "<0.001" : row.p_value.toFixed(3), picture(row),
      ...(everyone ? [words(others.get(row.term))] : []),
    ]));
}

function calibration(groups) {
  const values = groups.flatMap(([, predicted, observed]) => [predicted, observed]);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const along = (value) => 10 + (200 * (value - low)) / (high - low || 1);
  const [x, y] = [(value) => 60 + along(value), (value) => 220 - along(value)];
  return shape("svg", { viewBox: "0 0 300 255", class: "calibration", role: "img" },
    shape("path", { d: `M60 0V220H280M${x(low)} ${y(low)}L${x(high)} ${y(high)}`, class: "guide", fill: "none" }),
    ...groups.map(([rows, predicted, observed]) => shape("circle",
      { cx: x(predicted), cy: y(observed), r: 3, class: "estimate" },
      shape("title", {}, `${plural(rows, "row")}: ${number(predicted)} predicted, ${number(observed)} observed`))),
    ...[low, high].flatMap((end) => [
      shape("text", { x: x(end), y: 235 }, number(end)), shape("text", { x: 36, y: y(end) + 4 }, number(end))]),
    shape("text", { x: 170, y: 250 }, "predicted"), shape("text", { x: 28, y: 114 }, "observed"));
}

function influence(study, sites) {
  const width = Object.values(study.influence)[0]?.length ?? 0;
  const shade = (shift) => {
    const cell = element("td", "n", shift === undefined ? "–" : shift.toFixed(1));
    const share = Math.min(60, 20 * Math.abs(shift ?? 0));
    cell.style.background = `color-mix(in srgb, var(--${shift > 0 ? "held" : "blue"}) ${share}%, transparent)`;
    return cell;
  };
  const terms = study.coefficients.slice(0, width).map(({ term }) => term);
  if (sites.some(({ read }) => read === null)) return grid(["site", "state"], sites.map((site) => [siteName(site), site.state]), "tall");
  return grid(["site", "state", "read", "used", "dropped", ...terms], sites.map((site) => [
    siteName(site), site.state, count(site.read), count(site.used),
    Object.entries(site.dropped).map(([column, rows]) => `${count(rows)} lack ${column}`).join(", ") || "–",
    ...terms.map((_, at) => shade(study.influence[site.agent]?.[at])),
  ]), "tall");
}

export function studyCards({ study, sites }) {
  const missing = sites.filter(({ state }) => state !== "used");
  const facts = [
    `n = ${count(study.n)} at ${plural(sites.length - missing.length, "site")}`,
    study.events !== null && plural(study.events, "event"), study.event && `the event is ${study.event}`,
    `log-likelihood ${study.log_likelihood.toFixed(2)}`, `AIC ${study.aic.toFixed(2)}`,
    study.robust && "robust standard errors",
  ];
  const measures = Object.keys(MEASURES).filter((key) => study[key] !== null);
  return [
    missing.length > 0 && card("wide alert", "Not in this table",
      ...missing.map((site) => sentence(`${siteName(site)}: ${site.state}. ${site.evidence ?? ""}`)),
      ...(study.all_sites_failure ? [sentence(`With all sites there is no table: ${study.all_sites_failure}.`)] : [])),
    card("wide", `${capital(study.family)} regression`, element("h3", "", study.formula),
      sentence(facts.filter(Boolean).join(" · "), "muted"), forest(study),
      ...study.warnings.map((text) => sentence(`Warning: ${text}.`))),
    card("", study.calibration.length ? "Fit, and calibration in tenths of the rows" : "Fit",
      element("h3", "", measures.map((key) => `${MEASURES[key]} ${study[key].toFixed(3)}`).join(" · ")),
      ...(study.calibration.length ? [calibration(study.calibration)] : [])),
    card(study.coefficients.length > 3 ? "wide" : "", Object.keys(study.influence).length ? "Sites, and how far each estimate would move without one, in standard errors" : "Sites", influence(study, sites)),
  ].filter(Boolean);
}
