// What stands above the list of meters: the totals, the sites and polls that are in trouble, and the outputs.
import {
  badge,
  byId,
  cell,
  count,
  element,
  having,
  keyed,
  link,
  note,
  number,
  octets,
  section,
  several,
  sum,
} from "./parts.js";
import { patch } from "./patch.js";
import { duration, minute } from "./time.js";
import { urlFiltering, view } from "./view.js";

const MOST_NAMED = 10;
const NO_FILTER = { q: null, state: null, tag: null, alarm: null, problem: null };

// A total counts all meters, so its link drops the other filters, and the list then has just as many.
function tile(name, value, className, filter) {
  const isChosen = ["state", "alarm", "problem"].every((key) => view().get(key) === (filter[key] ?? null));
  const parts = [element("span", "dim", name), element("strong", value ? className : "", count(value))];
  const url = urlFiltering({ ...NO_FILTER, ...filter });
  return keyed(name, having({ "aria-current": isChosen ? "true" : null }, link(url, "", ...parts)));
}

function showTotals({ meters, messages, journal, listeners }, page) {
  const ifAny = (name, value, ...rest) => (value ? tile(name, value, ...rest) : null);
  patch(
    byId("totals"),
    tile("Meters", sum(Object.values(meters)), "", {}),
    ifAny("Alarms", page.metersWithAlarms, "bad", { alarm: "*" }),
    ifAny("All dropped", meters.dropped, "bad", { state: "dropped" }),
    tile("No template", meters.waiting, "warn", { state: "waiting" }),
    tile("Quiet", meters.quiet, "bad", { state: "quiet" }),
    tile("Never heard", meters.never_heard, "bad", { state: "never_heard" }),
    tile("Ok", meters.ok, "good", { state: "ok" }),
    ifAny("Retired", meters.retired, "", { state: "retired" }),
  );
  const kernel = sum(listeners.map((listener) => listener.kernelDrops));
  const reasons = [...Object.entries(messages.dropped), ["by the kernel", kernel]].filter(([, n]) => n);
  const dropped = `${count(sum(reasons.map(([, n]) => n)))} dropped`;
  const urls = listeners.filter((each) => !each.poll).map((each) => each.url);
  patch(
    byId("traffic"),
    `Since the start: ${several(messages.received, "message")}, ${several(journal.records, "record")}, `,
    reasons.length ? link(urlFiltering({ ...NO_FILTER, problem: "dropped" }), "warn", dropped) : dropped,
    reasons.length ? ` (${reasons.map(([reason, n]) => `${reason}: ${count(n)}`).join(", ")}).` : ".",
    urls.length ? ` Listening on ${urls.join(", ")}.` : "",
  );
}

// Only those in trouble are named, as there may be a thousand.
function troubles(title, all, troubled, describe) {
  if (!all.length) return null;
  const more = troubled.length - MOST_NAMED;
  return section(
    title,
    ...troubled.slice(0, MOST_NAMED).map((each) => keyed(each.name ?? each.url, element("p", "", ...describe(each)))),
    element(
      "p",
      "dim",
      more > 0 ? `And ${count(more)} more. ` : "",
      `${count(all.length - troubled.length)} of ${count(all.length)} are well.`,
    ),
  );
}

function site({ name, state, lastHeard, silentSeconds }) {
  const since = lastHeard
    ? `Last heard ${duration(silentSeconds)} ago. Check its gateway's power and uplink.`
    : "Check its gateway's URL and token.";
  return [badge(state), " ", link(urlFiltering({ ...NO_FILTER, tag: `site=${name}` }), "", name), note(since)];
}

function poll({ url, poll: { cause, lastAnswer } }) {
  return [
    badge("failing"),
    ` ${url}`,
    note(`${cause}. ${lastAnswer ? `Its last answer came at ${minute(lastAnswer)}.` : "It has never answered."}`),
  ];
}

function outlook(output, now) {
  const wait = output.nextAttemptSeconds;
  const what = output.state === "failover" ? "its own URL " : "";
  const untilBatch = output.nextBatch && Math.max(0, (Date.parse(output.nextBatch) - Date.parse(now)) / 1000);
  const lines = [note(output.cause, "bad")];
  if (wait !== null)
    lines.push(note(wait >= 1 ? `Tries ${what}again in ${duration(wait)}.` : `Trying ${what}again now.`));
  else if (output.nextBatch)
    lines.push(note(`Next batch in ${duration(untilBatch)}, at ${minute(output.nextBatch).slice(11)}.`));
  else if (output.state === "waiting")
    lines.push(note(`The next batch goes within ${duration(output.batchSeconds)} of the next record.`));
  for (const { share, records } of output.resends) {
    const bar = having({ value: share, "aria-label": "Resend" }, element("progress"));
    lines.push(
      element("small", "", bar, ` Resend: ${Math.floor(100 * share)} % done, ${several(records, "record")} sent.`),
    );
  }
  if (output.skippedRecords) lines.push(note(`${several(output.skippedRecords, "record")} skipped.`, "warn"));
  return lines;
}

function outputRow(output, now) {
  const isLocal = /^(file|stdout):/.test(output.url);
  return keyed(
    output.name,
    element(
      "tr",
      "",
      cell(output.state === "waiting" ? element("span", "badge good", "gathering a batch") : badge(output.state)),
      element("td", "name", output.name),
      element("td", "wide", `${output.url} `, element("span", "dim", output.format), ...outlook(output, now)),
      number(
        "Backlog",
        output.backlogRecords ? "" : "detail",
        count(output.backlogRecords),
        note(output.backlogRecords ? `oldest ${duration(output.backlogSeconds)}` : ""),
      ),
      number("Missed", output.missedRecords ? "bad" : "detail", count(output.missedRecords)),
      number("Sent", isLocal ? "detail" : "", isLocal ? "–" : octets(output.sentBytes)),
      number("A month", isLocal ? "detail" : "", output.sentBytes ? octets(output.bytesAMonth) : "–"),
    ),
  );
}

export function showOverview(status, page) {
  showTotals(status, page);
  const polls = status.listeners.filter((each) => each.poll);
  patch(
    byId("sources"),
    troubles(
      "Sites",
      status.sites,
      status.sites.filter((each) => each.state !== "ok"),
      site,
    ),
    troubles(
      "Polls",
      polls,
      polls.filter((each) => each.poll.cause),
      poll,
    ),
  );
  const isWell = (output) => ["connected", "connecting", "waiting"].includes(output.state);
  const outputs = [...status.outputs].sort((a, b) => isWell(a) - isWell(b));
  patch(byId("outputs"), ...outputs.map((each) => outputRow(each, status.time)));
}
