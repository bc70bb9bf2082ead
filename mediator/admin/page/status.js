// The list of meters and outputs, and the refreshing of whichever view is shown.
import { showMeter } from "./meter.js";
import { badge, byId, cell, count, duration, element, lastHeard, note, number, radioLoss, remarks, shownValue, tone } from "./parts.js";
import { sparkline } from "./plot.js";

const PAGE = 50;
const REFRESH_MS = 3000;

const view = { q: "", sort: "state", order: "asc", offset: 0 };
const chosenMeter = () => new URLSearchParams(location.hash.slice(1)).get("meter");

const reading = (each) => element("div", "reading", note(each.name), shownValue(each), sparkline(each));

function meterRow(meter) {
  const radio = meter.radio;
  const loss = number("Radio loss", radioLoss(radio), radio ? (radio.loss >= 0.1 ? "warn" : "") : "dim");
  const heard = number("Heard", lastHeard(meter), meter.state === "quiet" ? "bad" : "");
  heard.title = meter.lastHeard ?? "";
  const link = element("a", "", meter.meter);
  link.href = `#${new URLSearchParams({ meter: meter.key })}`;
  const readings = meter.readings ?? [];
  return element(
    "tr", "",
    cell(badge(meter.state)),
    element("td", "name", link, note(meter.meter === meter.key ? "" : meter.key), note(meter.info),
      note(Object.entries(meter.tags).map((pair) => pair.join("=")).join(", ")),
      note(meter.deviceState ? `device state ${meter.deviceState}` : "")),
    element("td", "detail", meter.dialect ?? "–"),
    heard,
    loss,
    element(
      "td", "wide",
      element("div", "readings", ...readings.slice(0, 8).map(reading)),
      note(readings.length > 8 ? `and ${readings.length - 8} more` : ""),
      ...remarks(meter),
    ),
  );
}

function outputRow(output) {
  return element(
    "tr", "",
    cell(output.state === "waiting" ? element("span", `badge ${tone("ok")}`, "gathering a batch") : badge(output.state)),
    element("td", "name", output.name),
    element("td", "wide", output.url, note(output.cause)),
    cell(output.format),
    number("Backlog", count(output.backlogRecords)),
    number("Oldest", output.backlogRecords ? duration(output.backlogSeconds) : "–"),
    number("Missed", count(output.missedRecords), output.missedRecords ? "bad" : ""),
  );
}

function showHealth(state, problems) {
  byId("health").className = `badge ${tone(state)}`;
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
    ["Meters", sum(Object.values(meters)) - meters.retired],
    ["Quiet", meters.quiet, "bad"],
    ["Never heard", meters.never_heard, "bad"],
    ["No template", meters.waiting, "warn"],
    ...(meters.retired ? [["Retired", meters.retired]] : []),
    ["Messages", messages.received],
    ["Records", status.journal.records],
    ["Dropped", sum(reasons.map((pair) => pair[1])), "warn", reasons.map((pair) => pair.join(": ")).join("\n")],
  ];
  showHealth(status.status, status.problems);
  const urls = status.listeners.filter((each) => !each.poll).map((each) => each.url);
  const polls = status.listeners.filter((each) => each.poll);
  const about = [status.version];
  if (urls.length) about.push(`listening on ${urls.join(", ")}`);
  if (polls.length) about.push(`${polls.filter((each) => each.poll.cause).length} of ${polls.length} polls fail`);
  byId("about").textContent = about.join(" · ");
  byId("totals").replaceChildren(...totals.map(([name, value, alarm, title]) => {
    const tile = element("div", "", element("dt", "", name), element("dd", value ? alarm : "", count(value)));
    tile.title = title ?? "";
    return tile;
  }));
  const isWell = (output) => ["connected", "connecting", "waiting"].includes(output.state);
  const downFirst = (a, b) => isWell(a) - isWell(b);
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
  if (response.status === 404 && path.startsWith("api/meter?")) return null;
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

let timer;
let latest = 0;
let shown = null;

async function refresh() {
  const own = ++latest;
  const started = performance.now();
  try {
    if (own === 1 || !document.hidden) {
      const key = chosenMeter();
      const path = key === null ? `api/meters?${new URLSearchParams({ ...view, limit: PAGE })}` : `api/meter?${new URLSearchParams({ key })}`;
      const [found, status] = await Promise.all([get(path), get("api/status")]);
      if (own !== latest) return;
      if (key === null && found.offset && !found.meters.length) return change({ offset: 0 });
      showStatus(status);
      (key === null ? showMeters : showMeter)(found);
      if (key !== shown) scrollTo(0, 0);
      shown = key;
      byId("overview").hidden = key !== null;
      byId("single").hidden = key === null;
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
addEventListener("hashchange", () => change({}));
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
