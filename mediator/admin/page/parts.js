// What both views are made of. Nothing here parses HTML: whatever a meter sends is put into text nodes.

const TONES = { ok: "good", connected: "good", connecting: "good", degraded: "warn", failover: "warn", waiting: "warn", retired: "dim" };
const LABELS = { waiting: "waiting for template", never_heard: "never heard" };
const UNITS = new Map([["Cel", "°C"], ["/100", "%"], ["m2", "m²"], ["m3", "m³"]]);

export const byId = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const tone = (state) => TONES[state] ?? "bad";
export const unitMark = (unit) => UNITS.get(unit) ?? unit ?? "";

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null));
  return node;
}

export const badge = (state) => element("span", `badge ${tone(state)}`, LABELS[state] ?? state);
export const cell = (...children) => element("td", "", ...children);
export const note = (text) => (text ? element("small", "", text) : null);

// On a narrow screen a table has no headings, so such a cell brings its own.
export function number(label, text, tone = "") {
  const node = element("td", `number ${tone}`, text);
  node.dataset.label = label;
  return node;
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

export const lastHeard = (meter) => (meter.lastHeard ? `${duration(meter.silentSeconds)} ago` : "never");
export const radioLoss = (radio) => (radio ? `${(100 * radio.loss).toFixed(1)} %` : "unknown");

export function shownValue({ value, unit }) {
  return value === null ? element("span", "warn", "no value") : `${value} ${unitMark(unit)}`.trim();
}

export function remarks(meter) {
  return [
    ...meter.alarms.map((name) => element("small", "bad", `alarm: ${name}`)),
    note(meter.retiredFrom && meter.retiredFrom !== meter.key ? `retired from ${meter.retiredFrom}` : ""),
    note(meter.held ? `${count(meter.held)} held until a template comes` : ""),
    note(meter.lastHeard ? "" : `Check its ${meter.key.includes("#") ? "source and " : ""}address in the configuration, and where it sends to.`),
    ...meter.hints.map((hint) => element("small", "warn", hint)),
  ];
}
