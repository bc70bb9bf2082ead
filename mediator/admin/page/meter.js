// The page of one meter.
import { badge, byId, cell, count, duration, element, lastHeard, note, radioLoss, remarks, shownValue, unitMark } from "./parts.js";
import { plot } from "./plot.js";

const section = (title, ...children) => element("section", "", element("h2", "", title), ...children);
const nothing = (text) => element("p", "dim", text);

function facts(pairs) {
  const known = pairs.filter(([, value]) => value !== null);
  return element("dl", "facts", ...known.map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", String(value)))));
}

function figure(reading) {
  const caption = element("figcaption", "", note(reading.name), element("strong", "", shownValue(reading)), note(new Date(reading.time).toLocaleString()));
  return element("figure", "", caption, plot(reading));
}

function radio({ radio, messages, signal }) {
  const counts = radio ? [["Lost", radio.lost], ["Reordered", radio.reordered], ["Duplicated", radio.duplicated], ["Reboots", radio.rebooted]] : [];
  const strength = signal ? [["RSSI", `${signal.rssi} dBm`], ["SNR", `${signal.snr} dB`]] : [];
  return facts([["Messages", count(messages)], ["Loss", radioLoss(radio)], ...strength, ...counts.map(([name, n]) => [name, count(n)])]);
}

function template([id, fields]) {
  const headings = ["Name", "Element", "Type", "Unit"].map((text) => element("th", "", text));
  const rows = fields.map((field) => element(
    "tr", "", ...[field.name ?? "unknown", `${field.element}[${field.length}]`, field.type ?? "", unitMark(field.unit)].map((text) => cell(text)),
  ));
  const head = element("thead", "", element("tr", "", ...headings));
  return element("div", "scroll", element("table", "fields", element("caption", "", `Template ${id}`), head, element("tbody", "", ...rows)));
}

const problem = ({ event, cause, ageSeconds }) => element("p", "", event, note(cause), note(`${duration(ageSeconds)} ago`));

export function showMeter(meter) {
  if (!meter) return byId("meter").replaceChildren(nothing("There is no such meter. It may have been forgotten."));
  const readings = meter.readings ?? [];
  const noReadings = meter.isSplit ? "Its records go to the motes behind it, which are in the list of all meters." : "None yet.";
  const noTemplates = meter.dialect === "dtpdia" ? "DTP/DIA has none." : "None yet.";
  const templates = Object.entries(meter.fields);
  byId("meter").replaceChildren(
    element("div", "title", element("h2", "", meter.meter), badge(meter.state), element("span", "dim", meter.lastHeard ? `heard ${lastHeard(meter)}` : "")),
    element("div", "remarks", ...remarks(meter)),
    section("Readings", readings.length ? element("div", "figures", ...readings.map(figure)) : nothing(noReadings)),
    section("Recent problems", ...(meter.problems.length ? meter.problems.map(problem) : [nothing("None since the mediator started.")])),
    ...(Object.keys(meter.tags).length ? [section("Tags", facts(Object.entries(meter.tags)))] : []),
    section("Radio", radio(meter)),
    section("Identity", facts([
      ["Key", meter.key], ["Behind", meter.sender], ["Observation Domain", meter.observationDomainId], ["Dialect", meter.dialect],
      ["Profile", meter.profile ?? "none"], ["Description", meter.info], ["Device state", meter.deviceState],
    ])),
    section("Templates", ...(templates.length ? templates.map(template) : [nothing(noTemplates)])),
  );
}
