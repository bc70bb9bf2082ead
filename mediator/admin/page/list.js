// The list of meters, with its search, its filters, its order and its pages.
import { get } from "./daemon.js";
import {
  badges,
  byId,
  cell,
  count,
  element,
  having,
  inWords,
  keyed,
  lastHeard,
  link,
  note,
  number,
  placeOf,
  radioLoss,
  remarks,
  several,
  sheetUrl,
  shownValue,
  sum,
  tagLinks,
  withCode,
} from "./parts.js";
import { patch } from "./patch.js";
import { sparkline } from "./plot.js";
import { second } from "./time.js";
import { FILTERS, only, urlFiltering, urlWith, view } from "./view.js";

const PAGE = 50,
  MOST_READINGS = 8,
  MOST_CHOICES = 3,
  TYPING_MS = 200;

let pages = 1;
let tags = {};
// The tags are asked for again only when this has changed.
let tagsAsOf = null;
let isTurning = false;

const question = () => only([...FILTERS, "sort", "order"]);
const pageNumber = () => Math.min(1e6, Math.max(1, Number.parseInt(view().get("page"), 10) || 1));
const urlOfPage = (page) => urlWith({ page: page > 1 ? page : null });

export async function askForList(signal) {
  const page = await get(`api/meters?${question()}&offset=${(pageNumber() - 1) * PAGE}&limit=${PAGE}`, signal);
  pages = Math.max(1, Math.ceil(page.total / PAGE));
  if (pageNumber() <= pages || signal.aborted) return page;
  history.replaceState(null, "", urlOfPage(pages));
  return askForList(signal);
}

const reading = (each) =>
  keyed(each.name, element("div", "reading", note(each.name), shownValue(each), sparkline(each)));

// The first step is given once for a run of rows with the same, or it would fill the screen.
function advice(meter, before, url) {
  if (!meter.advice || meter.state === "retired") return null;
  const [step] = meter.advice.steps;
  const said = step === before?.advice?.steps[0] ? [] : withCode(`${step} `);
  return element(
    "small",
    "advice",
    `${meter.advice.meaning} `,
    ...said,
    having({ tabindex: -1 }, link(url, "", "What to try")),
  );
}

function meterRow(meter, at, meters) {
  const { radio, readings = [] } = meter;
  const url = urlWith({ meter: meter.key });
  const heard = number("Heard", meter.state === "quiet" ? "bad" : "", lastHeard(meter));
  const more = readings.length - MOST_READINGS;
  return keyed(
    meter.key,
    element(
      "tr",
      "",
      cell(...badges(meter)),
      element(
        "td",
        "name",
        link(url, "", placeOf(meter)),
        note(placeOf(meter) === meter.key ? "" : meter.key),
        note(meter.info),
        note(meter.deviceState ? `device state ${meter.deviceState}` : ""),
        keyed("tags", element("div", "", tagLinks(meter))),
      ),
      element("td", "detail", meter.dialect ?? "–"),
      having({ title: meter.lastHeard && second(meter.lastHeard) }, heard),
      number("Radio loss", radio ? (radio.loss >= 0.1 ? "warn" : "") : "dim detail", radioLoss(radio)),
      element(
        "td",
        "wide",
        element("div", "readings", ...readings.slice(0, MOST_READINGS).map(reading)),
        note(more > 0 ? `and ${more} more` : ""),
        ...remarks(meter),
        advice(meter, meters[at - 1], url),
        note(
          meter.problemCount && !meter.advice ? `${several(meter.problemCount, "problem")} since the start` : "",
          "warn",
        ),
      ),
    ),
  );
}

// Each option's value is the URL that it leads to.
function choice(label, options, chosen) {
  const nodes = options.map(([text, url]) => keyed(text, having({ value: url }, element("option", "", text))));
  return keyed(label, having({ "aria-label": label, "data-chosen": chosen }, element("select", "", ...nodes)));
}

function tagChoice([key, values]) {
  const all = view().getAll("tag");
  const others = all.filter((tag) => !tag.startsWith(`${key}=`));
  const urlOf = (tag) => urlFiltering({ tag: [...others, tag] });
  const options = [
    [`${key}: any`, urlOf(null)],
    ...values.map((value) => [`${key}: ${value}`, urlOf(`${key}=${value}`)]),
  ];
  return choice(key, options, urlOf(all.find((tag) => !others.includes(tag))));
}

function troubleChoice(alarms) {
  const urlOf = (alarm, problem) => urlFiltering({ alarm, problem });
  const options = [
    ["Show all", urlOf(null, null)],
    ["With a problem", urlOf(null, "*")],
    ["With dropped messages", urlOf(null, "dropped")],
    ["With an alarm", urlOf("*", null)],
    ...Object.keys(alarms)
      .sort()
      .map((name) => [`Alarm: ${name}`, urlOf(name, null)]),
  ];
  return choice("Trouble", options, urlOf(view().get("alarm"), view().get("problem")));
}

function showChoices(page) {
  const choices = Object.entries(tags).map(tagChoice);
  const folded = choices.length > MOST_CHOICES + 1 ? choices.splice(MOST_CHOICES) : [];
  const more = folded.length ? element("details", "", element("summary", "", "More tags"), ...folded) : null;
  patch(byId("choices"), troubleChoice(page.alarms), ...choices, more);
  for (const select of byId("choices").querySelectorAll("select")) {
    const chosen = Math.max(
      0,
      [...select.options].findIndex((option) => option.value === select.dataset.chosen),
    );
    // Setting it anew would disturb whoever has the select open.
    if (select.shownFor !== location.hash + chosen) select.selectedIndex = chosen;
    select.shownFor = location.hash + chosen;
  }
}

function filterChip([name, value]) {
  const words = { state: inWords(value), tag: value, alarm: `alarm: ${value}`, problem: `problem: ${value}` };
  const text = words[name].replace(/: \*$/, ": any");
  const without = urlFiltering({
    [name]: view()
      .getAll(name)
      .filter((each) => each !== value),
  });
  return keyed(text, having({ "aria-label": `Remove the filter ${text}` }, link(without, "chip", `${text} ×`)));
}

function showPagers(page) {
  const none = only(FILTERS).toString() ? "No meter matches" : "No meter has been heard yet";
  const range = `${count(page.offset + 1)}–${count(page.offset + page.meters.length)} of ${count(page.total)}`;
  for (const each of document.querySelectorAll(".range")) patch(each, page.total ? range : none);
  // A button that is really disabled would lose the focus.
  for (const button of document.querySelectorAll("[data-turn]")) {
    const to = pageNumber() + Number(button.dataset.turn);
    button.setAttribute("aria-disabled", to < 1 || to > pages);
  }
}

const sorting = () => [view().get("sort") ?? "state", view().get("order") ?? "asc"];

// The list waits for the tags, or their choices would push it down after it has been scrolled to its place.
export async function askForTags(status, signal) {
  const asOf = [status.started, status.reloads, sum(Object.values(status.meters))].join();
  if (asOf === tagsAsOf) return;
  tags = await get("api/tags", signal);
  tagsAsOf = asOf;
}

export function showList(page) {
  patch(byId("meters"), ...page.meters.map(meterRow));
  patch(byId("filters"), ...[...only(FILTERS)].filter(([name]) => name !== "q").map(filterChip));
  showChoices(page);
  showPagers(page);
  byId("save").href = sheetUrl("api/meters.csv", question());
  const [sort, order] = sorting();
  for (const heading of document.querySelectorAll("[data-sort]")) {
    if (heading.dataset.sort === sort) heading.setAttribute("aria-sort", `${order}ending`);
    else heading.removeAttribute("aria-sort");
  }
  const table = byId("meters").closest("table");
  if (isTurning && table.getBoundingClientRect().top < 0) table.scrollIntoView();
  isTurning = false;
}

function sortBy(sort) {
  const [before, order] = sorting();
  const first = sort === "loss" ? "desc" : "asc";
  const flipped = order === "asc" ? "desc" : "asc";
  location.hash = urlFiltering({ sort, order: sort === before ? flipped : first });
}

function turn(step) {
  const to = pageNumber() + step;
  if (to < 1 || to > pages) return;
  isTurning = true;
  location.hash = urlOfPage(to);
}

// The controls only change the URL. Typing does so without a `hashchange`, and calls `refresh` with a delay.
export function followList(refresh) {
  const search = byId("search");
  const fillSearch = () => (search.value = view().get("q") ?? "");
  fillSearch();
  addEventListener("hashchange", fillSearch);
  search.addEventListener("input", () => {
    history.replaceState(null, "", urlFiltering({ q: search.value }));
    refresh(TYPING_MS);
  });
  // On a telephone the list is far below the totals that filter it.
  byId("totals").addEventListener("click", () => {
    if (byId("list").getBoundingClientRect().top > innerHeight - 200) byId("list").scrollIntoView();
  });
  byId("choices").addEventListener("change", (event) => (location.hash = event.target.value));
  for (const each of document.querySelectorAll("[data-turn]"))
    each.addEventListener("click", () => turn(Number(each.dataset.turn)));
  for (const each of document.querySelectorAll("[data-sort]"))
    each.addEventListener("click", () => sortBy(each.dataset.sort));
}
