// What both views are made of. Nothing here parses HTML: whatever a meter sends is put into text nodes.
import { duration } from "./time.js";
import { urlFiltering, urlWithTag } from "./view.js";

const TONES = {
  ok: "good",
  connected: "good",
  connecting: "good",
  degraded: "warn",
  failover: "warn",
  waiting: "warn",
  retired: "dim",
  paused: "dim",
};
const LABELS = { dropped: "messages dropped", waiting: "waiting for template", never_heard: "never heard" };
const UNITS = new Map([
  ["Cel", "°C"],
  ["/100", "%"],
  ["m2", "m²"],
  ["m3", "m³"],
  ["m3/h", "m³/h"],
]);

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sum = (values) => values.reduce((a, b) => a + b, 0);
export const tone = (state) => (Object.hasOwn(TONES, state) ? TONES[state] : "bad");
export const inWords = (state) => (Object.hasOwn(LABELS, state) ? LABELS[state] : state);
export const unitMark = (unit) => UNITS.get(unit) ?? unit ?? "";

// Attributes that are null are left out.
export function having(attributes, node) {
  for (const [name, value] of Object.entries(attributes)) if (value !== null) node.setAttribute(name, value);
  return node;
}

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null && child !== ""));
  return node;
}

export const keyed = (key, node) => having({ "data-key": key }, node);
export const link = (href, className, ...children) => having({ href }, element("a", className, ...children));
export const badge = (state) => element("span", `badge ${tone(state)}`, inWords(state));
export const badges = (meter) => [
  meter.alarms.length ? badge("alarm") : null,
  meter.alarms.length && meter.state === "ok" ? null : badge(meter.state),
];
export const cell = (...children) => element("td", "", ...children);
export const note = (text, className = "") => (text ? element("small", className, text) : null);
export const section = (title, ...children) =>
  keyed(title, element("section", "", element("h2", "", title), ...children));
export const nothing = (...children) => element("p", "dim", ...children);

// What stands between backticks is shown as something to type.
export const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? element("code", "", part) : part));

// On a narrow screen a table has no headings, so such a cell brings its own.
export const number = (label, className, ...children) =>
  having({ "data-label": label }, element("td", `number ${className}`, ...children));

// The units are decimal, as those of a mobile plan are.
export function octets(amount) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, amount * 1.00005)) / 3));
  return power ? `${(amount / 1000 ** power).toFixed(1)} ${" kMGT"[power]}B` : `${amount} B`;
}

export const lastHeard = (meter) => (meter.lastHeard ? `${duration(meter.silentSeconds)} ago` : "never");
export const radioLoss = (radio) => (radio ? `${(100 * radio.loss).toFixed(1)} %` : "unknown");
export const placeOf = (meter) => meter.retiredFrom ?? meter.meter;
export const withUnit = (value, unit) => `${value} ${unitMark(unit)}`.trim();
export const shownValue = ({ value, unit }) =>
  value === null ? element("span", "warn", "no value") : withUnit(value, unit);

export function tagLinks(meter) {
  const tags = Object.entries(meter.tags).map((pair) => pair.join("="));
  return tags.length
    ? element("small", "tags", ...tags.map((tag) => keyed(tag, link(urlWithTag(tag), "", tag))))
    : null;
}

export function remarks(meter) {
  return [
    ...meter.alarms.map((name) =>
      element("small", "", link(urlFiltering({ alarm: name }), "bad alarm", `alarm: ${name}`)),
    ),
    note(meter.retiredFrom && meter.retiredFrom !== meter.key ? `retired from ${meter.retiredFrom}` : ""),
    note(meter.held ? `${several(meter.held, "message")} held until a template comes` : ""),
    ...meter.hints.map((hint) => note(hint, "warn")),
  ];
}

// A download is made for the spreadsheets of the browser's language.
export function sheetUrl(path, parameters) {
  const style = (1.5).toLocaleString(navigator.language).includes(",") ? { separator: ";", decimal: "," } : {};
  return `${path}?${new URLSearchParams([...parameters, ...Object.entries({ ...style, bom: true, local_time: true })])}`;
}
