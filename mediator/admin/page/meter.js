// The page of one meter, but for its history.
import {
  badges,
  byId,
  cell,
  count,
  element,
  keyed,
  lastHeard,
  note,
  nothing,
  placeOf,
  radioLoss,
  remarks,
  section,
  several,
  shownValue,
  tagLinks,
  unitMark,
  withCode,
} from "./parts.js";
import { patch } from "./patch.js";
import { recentPlot } from "./plot.js";
import { duration, second } from "./time.js";

const MORE =
  "These are its last few records. To plot days, months and years, add `history: {keep: 400d}` to the configuration, and reload the daemon.";

function facts(pairs) {
  const known = pairs.filter(([, value]) => value !== null);
  return element(
    "dl",
    "facts",
    ...known.map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", String(value)))),
  );
}

function readings(meter, hasHistory) {
  const all = meter.readings ?? [];
  if (!all.length)
    return [
      nothing(
        meter.isSplit ? "Its records go to the motes behind it, which are in the list of all meters." : "None yet.",
      ),
    ];
  // Without a profile there are only fields as they were sent, and the history does not plot those.
  const isPlotted = !hasHistory || !(meter.profile || all.some((each) => each.unit));
  const figures = all.map((each) => {
    const caption = element(
      "figcaption",
      "",
      note(each.name),
      element("strong", "", shownValue(each)),
      note(second(each.time)),
    );
    return keyed(each.name, element("figure", "", caption, isPlotted ? recentPlot(each) : null));
  });
  return [
    element("div", isPlotted ? "figures" : "figures brief", ...figures),
    hasHistory ? null : nothing(...withCode(MORE)),
  ];
}

function advice({ meaning, steps }) {
  return section(
    "What to try",
    element("p", "", meaning),
    element("ul", "", ...steps.map((step) => element("li", "", ...withCode(step)))),
  );
}

function problem({ event, reason, cause, count: times, ageSeconds, firstAgeSeconds }) {
  const title = reason ? `${event} (${reason})` : event;
  const last = `${duration(ageSeconds)} ago`;
  const when = times > 1 ? `first ${duration(firstAgeSeconds)} ago, last ${last}` : last;
  return keyed(
    title,
    element("p", "problem", title, " ", element("span", "badge warn", several(times, "time")), note(cause), note(when)),
  );
}

function radio({ radio, messages, signal }) {
  const counts = radio
    ? [
        ["Lost", radio.lost],
        ["Reordered", radio.reordered],
        ["Duplicated", radio.duplicated],
        ["Reboots", radio.rebooted],
      ]
    : [];
  const strength = signal
    ? [
        ["RSSI", `${signal.rssi} dBm`],
        ["SNR", signal.snr === null ? null : `${signal.snr} dB`],
      ]
    : [];
  return facts([
    ["Messages", count(messages)],
    ["Loss", radioLoss(radio)],
    ...strength,
    ...counts.map(([name, n]) => [name, count(n)]),
  ]);
}

function template([id, fields]) {
  const headings = ["Name", "Element", "Type", "Unit"].map((text) => element("th", "", text));
  const rows = fields.map((field) =>
    element(
      "tr",
      "",
      ...[field.name ?? "unknown", `${field.element}[${field.length}]`, field.type ?? "", unitMark(field.unit)].map(
        (text) => cell(text),
      ),
    ),
  );
  const head = element("thead", "", element("tr", "", ...headings));
  return element(
    "div",
    "scroll",
    element("table", "fields", element("caption", "", `Template ${id}`), head, element("tbody", "", ...rows)),
  );
}

export function showMeter(meter, status) {
  if (!meter) {
    patch(byId("meter"), nothing("There is no such meter. It may have been forgotten."));
    patch(byId("details"));
    return;
  }
  const site = status.sites.find(({ name }) => `${meter.site}/`.startsWith(`${name}/`));
  const problems = meter.problems.filter(({ event, cause }) => !meter.hints.includes(`${event}: ${cause}`));
  const templates = Object.entries(meter.fields);
  patch(
    byId("meter"),
    element(
      "div",
      "title",
      element("h2", "", placeOf(meter)),
      ...badges(meter),
      element("span", "dim", meter.lastHeard ? `heard ${lastHeard(meter)}` : ""),
    ),
    element(
      "div",
      "remarks",
      keyed("tags", element("div", "", tagLinks(meter))),
      ...remarks(meter),
      note(site?.state === "silent" ? `Its site has been silent for ${duration(site.silentSeconds)}.` : "", "bad"),
    ),
    meter.advice && advice(meter.advice),
    problems.length ? section("Problems since the start", ...problems.map(problem)) : null,
    section("Latest readings", ...readings(meter, status.history !== null)),
  );
  patch(
    byId("details"),
    section("Radio", radio(meter)),
    section(
      "Identity",
      facts([
        ["Key", meter.key],
        ["Behind", meter.sender],
        ["Observation Domain", meter.observationDomainId],
        ["Dialect", meter.dialect],
        ["Profile", meter.profile ?? "none"],
        ["Description", meter.info],
        ["Device state", meter.deviceState],
      ]),
    ),
    section(
      "Templates",
      ...(templates.length
        ? templates.map(template)
        : [nothing(meter.dialect === "dtpdia" ? "DTP/DIA has none." : "None yet.")]),
    ),
  );
}
