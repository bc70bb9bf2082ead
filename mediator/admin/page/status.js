// Nothing here parses HTML: whatever a meter sends is put into text nodes.
"use strict";

const PAGE = 50;
const REFRESH_MS = 3000;
const SVG = "http://www.w3.org/2000/svg";
const TONES = { ok: "good", connected: "good", degraded: "warn", failover: "warn", waiting: "warn" };
const LABELS = { waiting: "waiting for template" };
const UNITS = { Cel: "°C" };

const view = { q: "", sort: "state", order: "asc", offset: 0 };
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null));
  return node;
}

const badge = (state) => element("span", `badge ${TONES[state] ?? "bad"}`, LABELS[state] ?? state);
const cell = (...children) => element("td", "", ...children);
const number = (text, tone = "") => element("td", `number ${tone}`, text);
const note = (text) => (text ? element("small", "", text) : null);

function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

function plot(points) {
  if (points.length < 2) return null;
  const scale = (values, size) => {
    const low = Math.min(...values);
    const span = Math.max(...values) - low;
    return values.map((value) => (span ? (value - low) / span : 0.5) * size);
  };
  const xs = scale(points.map((point) => point[0]), 56);
  const ys = scale(points.map((point) => point[1]), 16);
  const line = document.createElementNS(SVG, "polyline");
  line.setAttribute("points", xs.map((x, i) => `${x.toFixed(1)},${(16 - ys[i]).toFixed(1)}`).join(" "));
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("aria-hidden", "true");
  svg.append(line);
  return svg;
}

function reading({ name, value, unit, points }) {
  const text = unit ? `${value} ${Object.hasOwn(UNITS, unit) ? UNITS[unit] : unit}` : String(value);
  return element("div", "reading", note(name), value === null ? element("span", "warn", "no value") : text, plot(points));
}

function meterRow(meter) {
  const radio = meter.radio;
  const loss = radio ? number(`${(100 * radio.loss).toFixed(1)} %`, radio.loss >= 0.1 ? "warn" : "") : number("unknown", "dim");
  if (radio) loss.title = ["lost", "reordered", "duplicated", "rebooted"].map((key) => `${key}: ${radio[key]}`).join(", ");
  const heard = number(`${duration(meter.silentSeconds)} ago`, meter.state === "quiet" ? "bad" : "");
  heard.title = meter.lastHeard;
  const readings = meter.readings ?? [];
  return element(
    "tr", "",
    cell(badge(meter.state)),
    cell(meter.meter, note(meter.meter === meter.key ? "" : meter.key), note(meter.info),
      note(meter.deviceState ? `device state ${meter.deviceState}` : "")),
    cell(meter.dialect ?? "–"),
    heard,
    loss,
    cell(
      element("div", "readings", ...readings.slice(0, 8).map(reading)),
      note(readings.length > 8 ? `and ${readings.length - 8} more` : ""),
      note(meter.held ? `${count(meter.held)} held until a template comes` : ""),
      ...meter.hints.map((hint) => element("small", "warn", hint)),
    ),
  );
}

function outputRow(output) {
  return element(
    "tr", "",
    cell(badge(output.state)),
    cell(output.name),
    cell(output.url, note(output.cause)),
    cell(output.format),
    number(count(output.backlogRecords)),
    number(output.backlogRecords ? duration(output.backlogSeconds) : "–"),
    number(count(output.missedRecords), output.missedRecords ? "bad" : ""),
  );
}

function showHealth(state, problems) {
  byId("health").className = `badge ${TONES[state] ?? "bad"}`;
  byId("health").textContent = state;
  byId("problems").replaceChildren(...problems.map((text) => element("li", "", text)));
}

function showStatus(status) {
  const { meters, messages } = status;
  const sum = (values) => values.reduce((a, b) => a + b, 0);
  const reasons = Object.entries(messages.dropped);
  const kernel = sum(status.listeners.map((listener) => listener.kernelDrops));
  if (kernel) reasons.push(["by the kernel", kernel]);
  const totals = [
    ["Meters", sum(Object.values(meters))],
    ["Quiet", meters.quiet, "bad"],
    ["Waiting for template", meters.waiting, "warn"],
    ["Messages", messages.received],
    ["Records", status.journal.records],
    ["Dropped", sum(reasons.map((pair) => pair[1])), "warn", reasons.map((pair) => pair.join(": ")).join("\n")],
  ];
  showHealth(status.status, status.problems);
  byId("about").textContent = `${status.version} · listening on ${status.listeners.map((each) => each.url).join(", ")}`;
  byId("totals").replaceChildren(...totals.map(([name, value, tone, title]) => {
    const tile = element("div", "", element("dt", "", name), element("dd", value ? tone : "", count(value)));
    tile.title = title ?? "";
    return tile;
  }));
  const downFirst = (a, b) => (a.state === "connected") - (b.state === "connected");
  byId("outputs").replaceChildren(...[...status.outputs].sort(downFirst).map(outputRow));
}

function showMeters(page) {
  const end = page.offset + page.meters.length;
  const none = view.q ? "No meter matches" : "No meter has been heard yet";
  byId("meters").replaceChildren(...page.meters.map(meterRow));
  byId("range").textContent = page.total ? `${count(page.offset + 1)}–${count(end)} of ${count(page.total)}` : none;
  byId("previous").disabled = page.offset === 0;
  byId("next").disabled = end >= page.total;
  for (const heading of document.querySelectorAll("[data-sort]")) {
    if (heading.dataset.sort === view.sort) heading.setAttribute("aria-sort", `${view.order}ending`);
    else heading.removeAttribute("aria-sort");
  }
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(30000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

let timer;
let latest = 0;

async function refresh() {
  const own = ++latest;
  const started = performance.now();
  try {
    if (own === 1 || !document.hidden) {
      const query = new URLSearchParams({ ...view, limit: PAGE });
      const [page, status] = await Promise.all([get(`api/meters?${query}`), get("api/status")]);
      if (own !== latest) return;
      if (page.offset && !page.meters.length) return change({ offset: 0 });
      showStatus(status);
      showMeters(page);
    }
  } catch (error) {
    if (own !== latest) return;
    showHealth("unreachable", [`The mediator does not answer (${error.message}). What is shown is old.`]);
  }
  // With many meters, ask less often: an open page must not take the gateway's processor.
  timer = setTimeout(refresh, Math.max(REFRESH_MS, 20 * (performance.now() - started)));
}

function change(changes, delay = 0) {
  Object.assign(view, changes);
  latest++;
  clearTimeout(timer);
  timer = setTimeout(refresh, delay);
}

byId("search").addEventListener("input", (event) => change({ q: event.target.value, offset: 0 }, 200));
byId("previous").addEventListener("click", () => change({ offset: Math.max(0, view.offset - PAGE) }));
byId("next").addEventListener("click", () => change({ offset: view.offset + PAGE }));
document.addEventListener("visibilitychange", () => change({}));
for (const heading of document.querySelectorAll("[data-sort]")) {
  heading.addEventListener("click", () => {
    const sort = heading.dataset.sort;
    const first = sort === "loss" ? "desc" : "asc";
    const flipped = view.order === "asc" ? "desc" : "asc";
    change({ sort, order: sort === view.sort ? flipped : first, offset: 0 });
  });
}
refresh();
