// The history on a meter's page: its range, its plots, and the value under the pointer or the arrow keys.
import { get } from "./daemon.js";
import {
  byId,
  count,
  element,
  having,
  keyed,
  link,
  note,
  nothing,
  placeOf,
  several,
  sheetUrl,
  sum,
  unitMark,
  withUnit,
} from "./parts.js";
import { patch } from "./patch.js";
import { bars, curve } from "./plot.js";
import { day, duration, minute, second, withOffset } from "./time.js";
import { urlWith, view } from "./view.js";

const RANGES = [
  ["Day", "1d"],
  ["Week", "7d"],
  ["Month", "30d"],
  ["Year", "365d"],
];
const DEFAULT_FROM = "7d",
  MOVES_ON_MS = 300000;
const DAY = 86400,
  NARROWEST_COLUMN = 480,
  GAP = 16,
  PADDING = 29,
  MOST_SWAPS = 10;
const SUMMARIES = { mean: "mean, lowest and highest", last: "last value", sum: "sum", highest: "highest value" };
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity };

let meter = null;
// This is the latest request: its query, what its answer depends on, and when it may be repeated.
let asked = null;
let series = null;
let mistake = null;
let charts = [];
// One chart at a time has a cursor, at one of its items.
let cursor = null;

function query() {
  const parameters = new URLSearchParams({ place: meter.key, from: view().get("from") ?? DEFAULT_FROM });
  if (view().has("to")) parameters.set("to", view().get("to"));
  return parameters;
}

const rounded = (number) => Number(number.toPrecision(12));
const stepInWords = (seconds) => ({ 60: "minute", 3600: "hour", [DAY]: "day" })[seconds] ?? duration(seconds);

function useChart({ name, unit, use, summary }) {
  const per = stepInWords(series.useEverySeconds),
    when = series.useEverySeconds === DAY ? day : minute;
  const isWhole = use.every(([, , amount]) => amount !== null);
  const all = withUnit(rounded(sum(use.map(([, , amount]) => amount ?? 0))), unit);
  const [[start, , , spanned]] = use;
  const period =
    start < series.from && spanned > 1 ? `from ${when(start)} on, as this range starts in a gap` : "in this range";
  const remarks = [`${isWhole ? "" : "At least "}${all} ${period}.`];
  if (!isWhole) remarks.push("The counter fell or was swapped. Give it a total in its profile to count across that.");
  if (summary === "last" && use.some(([, , , intervals]) => intervals > 1))
    remarks.push("A hollow bar is the mean over a gap.");
  return {
    key: `use ${name} ${unit}`,
    title: `${name}: use per ${per}`,
    unit,
    items: use,
    remarks,
    timeOf: ([start, end]) => (start + end) / 2,
    draw: (options) => bars(use, options),
    describe([start, , amount, intervals]) {
      const period = intervals > 1 ? `${several(intervals, per)} from ${when(start)}` : when(start);
      return `${period}: ${amount === null ? "unknown" : withUnit(amount, unit)}`;
    },
  };
}

function curveChart(reading) {
  const { name, unit, points, summary, afterGaps, failures } = reading;
  const isSummed = points.some((point) => point[4] > 1);
  const remarks = [
    isSummed ? `The ${SUMMARIES[summary]} of each ${stepInWords(series.everySeconds)}.` : "Each record.",
  ];
  if (afterGaps.length) remarks.push(`${several(afterGaps.length, "gap")}.`);
  if (failures) remarks.push(`No value in ${several(failures, "record")}.`);
  // A point has its interval's start, but a last value belongs at the end, and any other in the middle.
  const timeOf = ([time, , , , records]) =>
    time + (records > 1 ? series.everySeconds * (summary === "last" ? 1000 : 500) : 0);
  // Only a mean hides what its interval has held.
  const drawn = points.map((point) => [timeOf(point), ...point.slice(1, summary === "mean" ? 4 : 2)]);
  return {
    key: `curve ${name} ${unit}`,
    title: name,
    unit,
    items: points,
    remarks,
    timeOf,
    draw: (options) => curve({ points: drawn, afterGaps, isBinary: summary === "highest" }, options),
    describe([time, value, low, high, records]) {
      const when =
        series.everySeconds === DAY && records > 1
          ? day(time)
          : records > 1 && series.everySeconds >= 60
            ? minute(time)
            : second(time);
      if (value === null) return `${when}: no value`;
      return summary === "mean" && low < high
        ? `${when}: ${withUnit(Number(value.toPrecision(6)), unit)} (${low} to ${high})`
        : `${when}: ${withUnit(value, unit)}`;
    },
  };
}

function figure(chart, width) {
  const item = cursor?.key === chart.key ? chart.items[cursor.at] : undefined;
  const options = {
    label: `${chart.title} over time`,
    times: [series.from, series.to],
    width,
    swaps: series.swaps,
    cursor: item ? chart.timeOf(item) : null,
  };
  const title = element(
    "strong",
    "",
    chart.title,
    chart.unit ? element("span", "dim", ` (${unitMark(chart.unit)})`) : null,
  );
  const readout = having({ "aria-live": "polite" }, element("span", "readout", item ? chart.describe(item) : ""));
  const node = element(
    "figure",
    "chart",
    element("figcaption", "", title, note(chart.remarks.join(" "))),
    chart.draw(options),
    readout,
  );
  return keyed(
    chart.key,
    having({ tabindex: 0, "aria-label": `${chart.title}. The arrow keys read its values.` }, node),
  );
}

function chartWidth() {
  const room = byId("plots").clientWidth - PADDING;
  const columns = Math.max(1, Math.floor((room + GAP) / (NARROWEST_COLUMN + GAP)));
  return Math.floor((room + GAP) / columns) - GAP;
}

function downloads() {
  const range = new URLSearchParams({
    place: meter.key,
    from: new Date(series.from).toISOString(),
    to: new Date(series.to).toISOString(),
  });
  const name = `${placeOf(meter)} ${day(series.from)} to ${day(series.to - 1)}`;
  const save = (text, url, suffix) => keyed(text, having({ download: `${name}${suffix}.csv` }, link(url, "", text)));
  return element(
    "p",
    "saves",
    save("Save these rows as CSV", sheetUrl("api/series", [...query(), ["format", "csv"]]), ""),
    save("Save every record as CSV", sheetUrl("api/readings", range), " records"),
  );
}

function content() {
  if (mistake) return [element("p", "bad", mistake)];
  if (!series) return [nothing("Reading the history…")];
  const range = keyed("range", nothing(`${minute(series.from)} to ${minute(series.to)}`));
  const damage = series.damage.map((cause) => element("p", "bad", `The history is damaged: ${cause}.`));
  if (!charts.length) return [range, ...damage, nothing("The history has no readings of this place in this range.")];
  const swaps = series.swaps
    .slice(-MOST_SWAPS)
    .map((swap) => note(`Swapped at ${minute(swap.time)}: ${swap.old} gave way to ${swap.new}.`, "swap"));
  if (series.swaps.length > MOST_SWAPS)
    swaps.unshift(note(`${count(series.swaps.length - MOST_SWAPS)} earlier swaps.`));
  const width = chartWidth();
  return [
    range,
    ...damage,
    keyed("swaps", element("p", "", ...swaps)),
    element("div", "charts", ...charts.map((each) => figure(each, width))),
    keyed("saves", downloads()),
  ];
}

function render() {
  const chosen = view().has("to") ? null : (view().get("from") ?? DEFAULT_FROM);
  const preset = ([text, from]) =>
    keyed(
      text,
      having({ "aria-current": from === chosen ? "true" : null }, link(urlWith({ from, to: null }), "chip", text)),
    );
  const shift = (text, range) =>
    keyed(text, having({ "aria-disabled": range ? null : "true" }, link(urlWith(range ?? {}), "chip", text)));
  patch(
    byId("ranges"),
    element("span", "", ...RANGES.map(preset)),
    element("span", "", shift("← Earlier", series?.earlier), shift("Later →", series?.later)),
  );
  patch(byId("plots"), ...content());
}

async function load(request, isNew) {
  const started = performance.now();
  let answer = null,
    failure = null;
  try {
    answer = await get(`api/series?${request.query}`, request.ending.signal);
  } catch (error) {
    failure = error;
  }
  if (request !== asked) return;
  // A long range costs the daemon more, so it is repeated less often.
  request.dueAt = performance.now() + 20 * Math.min(performance.now() - started, 3000);
  byId("plots").classList.remove("loading");
  if (failure && failure.status !== 400) request.asOf = null;
  if (failure && !isNew) return;
  [series, mistake] = [answer, failure && `This range cannot be shown: ${failure.message}.`];
  const readings = series?.readings ?? [];
  charts = [...readings.filter((each) => each.use?.length).map(useChart), ...readings.map(curveChart)];
  if (series && isNew)
    for (const end of ["from", "to"]) byId("dates").elements[end].value = minute(series[end]).replace(" ", "T");
  render();
}

// It returns a promise if it has had to ask the daemon.
export function showHistory(shown, status) {
  if (shown.key !== meter?.key) series = mistake = null;
  meter = shown;
  byId("history").hidden = false;
  const wanted = query().toString(),
    isNew = wanted !== asked?.query;
  // A range that ends now moves on even if the meter is silent, or another now has its place.
  const asOf = [
    meter.messages,
    status.started,
    status.reloads,
    view().has("to") ? 0 : Math.floor(Date.now() / MOVES_ON_MS),
  ].join();
  if (!isNew && (asked.asOf === asOf || performance.now() < asked.dueAt)) return;
  asked?.ending.abort();
  asked = { query: wanted, asOf, dueAt: Infinity, ending: new AbortController() };
  if (isNew) {
    cursor = null;
    byId("plots").classList.add("loading");
    render();
  }
  return load(asked, isNew || series === null);
}

export function hideHistory() {
  asked?.ending.abort();
  meter = asked = null;
  byId("history").hidden = true;
}

// Only the charts that have had or get the cursor are drawn again.
function moveCursor(to) {
  const keys = [cursor?.key, to?.key];
  cursor = to;
  for (const node of byId("plots").querySelectorAll("figure")) {
    if (keys.includes(node.dataset.key)) patch(node, ...figure(chartOf(node), chartWidth()).childNodes);
  }
}

const chartOf = (node) => charts.find((each) => each.key === node.closest("figure")?.dataset.key);

function point(event) {
  const svg = event.target.closest("svg"),
    chart = chartOf(event.target);
  if (!svg || !chart) return;
  const { x } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const time =
    series.from + ((x - svg.dataset.left) / (svg.dataset.right - svg.dataset.left)) * (series.to - series.from);
  const distances = chart.items.map((item) => Math.abs(chart.timeOf(item) - time));
  const at = distances.indexOf(distances.reduce((a, b) => Math.min(a, b)));
  if (chart.key !== cursor?.key || at !== cursor.at) moveCursor({ key: chart.key, at });
}

function step(event) {
  const chart = chartOf(event.target);
  if (!chart || !Object.hasOwn(STEPS, event.key) || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const from = cursor?.key === chart.key ? cursor.at : chart.items.length;
  moveCursor({ key: chart.key, at: Math.max(0, Math.min(chart.items.length - 1, from + STEPS[event.key])) });
}

byId("plots").addEventListener("pointermove", point);
byId("plots").addEventListener("pointerdown", point);
byId("plots").addEventListener("keydown", step);
byId("dates").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = urlWith(
    Object.fromEntries([...new FormData(event.target)].map(([end, typed]) => [end, withOffset(typed)])),
  );
});
addEventListener("resize", () => meter && render());
