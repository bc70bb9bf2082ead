// The page as a whole: which view is shown, when it is refreshed, and whether it can be believed.
import { Refusal, Repeater, get, heartbeat } from "./daemon.js";
import { hideHistory, showHistory } from "./history.js";
import { askForList, askForTags, followList, showList } from "./list.js";
import { showMeter } from "./meter.js";
import { showOverview } from "./overview.js";
import { byId, element, link, placeOf, several, tone } from "./parts.js";
import { patch } from "./patch.js";
import { duration, second, useZone } from "./time.js";
import { NO_METER, urlWith, view } from "./view.js";

const SHORTEST_PAUSE_MS = 3000,
  LONGEST_PAUSE_MS = 60000;

let health = null;
let isAnswering = true;
let isPaused = false;
let mistake = null;
// This describes what is on the screen: its meter's key and name, how many sites are silent, the daemon's date, and
// when it came.
let shown = null;

function showHealth() {
  const isOld = isPaused || !isAnswering || (mistake !== null && shown !== null);
  const state = isPaused ? "paused" : isOld ? "out of date" : (health?.status ?? "");
  byId("health").className = `badge ${tone(state)}`;
  if (byId("health").textContent !== state) byId("health").textContent = state;
  document.title = [
    state,
    shown?.silent && `${several(shown.silent, "site")} not heard`,
    shown?.name,
    "tinyipfix-mediator",
  ]
    .filter(Boolean)
    .join(" · ");
  document.body.classList.toggle("old", isOld && !isPaused);
  const why = isPaused ? "Paused." : !isAnswering ? "The daemon does not answer." : mistake;
  const age = shown
    ? ` What is shown is ${duration((Date.now() - shown.at) / 1000)} old, from ${second(shown.date)}.`
    : "";
  byId("stale").hidden = why === null;
  byId("stale").textContent = `${why}${age}`;
  // On a meter's page, the site's problems must not push the meter off the screen.
  const problems = (health?.problems ?? []).map((text) => element("li", "", text));
  const summary = problems.length
    ? element("li", "", link(urlWith(NO_METER), "", `The gateway has ${several(problems.length, "problem")}`))
    : null;
  patch(byId("problems"), ...(shown?.name ? [summary] : problems));
}

// How far each view was scrolled is kept for a reload, and for the way back from a meter.
function keepPlace() {
  try {
    if (shown?.key === view().get("meter")) sessionStorage.setItem(urlWith({}), scrollY);
  } catch {
    // The browser allows no storage, so each view opens at its top.
  }
}

function keptPlace() {
  try {
    return Number(sessionStorage.getItem(urlWith({})));
  } catch {
    return 0;
  }
}

// `from` is the key of the view before, which a page that has just been loaded does not have.
function arrive(key, from, plotting) {
  const place = key === null || from === undefined ? keptPlace() : 0;
  const row = [...byId("meters").children].find((each) => each.dataset.key === from);
  if (from !== undefined) (key === null ? row?.querySelector("a") : byId("meter"))?.focus({ preventScroll: true });
  scrollTo(0, place);
  if (place) plotting?.then(() => scrollTo(0, place));
}

function askForMeter(key, signal) {
  return get(`api/meter?${new URLSearchParams({ key })}`, signal).catch((error) => {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  });
}

async function refresh(signal) {
  const key = view().get("meter");
  try {
    const [found, status] = await Promise.all([
      key === null ? askForList(signal) : askForMeter(key, signal),
      get("api/status", signal),
    ]);
    if (key === null) await askForTags(status, signal);
    if (signal.aborted) return;
    useZone(status.timezone);
    byId("overview").hidden = key !== null;
    byId("single").hidden = key === null;
    byId("back").href = urlWith(NO_METER);
    patch(byId("about"), `${status.version} · times in ${status.timezone}`);
    if (key === null) {
      showOverview(status, found);
      showList(found);
    } else {
      showMeter(found, status);
    }
    const plotting = key !== null && found && status.history ? showHistory(found, status) : hideHistory();
    if (key !== shown?.key) arrive(key, shown?.key, plotting);
    const silent = status.sites.filter((site) => site.state !== "ok").length;
    shown = { key, name: key !== null && found ? placeOf(found) : null, silent, date: status.time, at: Date.now() };
    [health, mistake, isAnswering] = [status, null, true];
  } catch (error) {
    if (signal.aborted) return;
    mistake =
      error instanceof Refusal
        ? `The daemon refuses this view: ${error.message}.`
        : `This view cannot be refreshed: ${error.message}.`;
  }
  showHealth();
}

// With many meters it asks less often, for an open page must not take the gateway's processor.
const refreshing = new Repeater(refresh, (took) => {
  return isPaused || document.hidden ? null : Math.min(LONGEST_PAUSE_MS, Math.max(SHORTEST_PAUSE_MS, 10 * took));
});

const beating = heartbeat((answer) => {
  if (answer && !isAnswering && !document.hidden) refreshing.start();
  isAnswering = answer !== null;
  health = answer ?? health;
  showHealth();
});

function resume() {
  if (isPaused || document.hidden) return;
  refreshing.start();
  beating.start();
}

byId("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  byId("pause").textContent = isPaused ? "Resume" : "Pause";
  refreshing.stop();
  beating.stop();
  resume();
  showHealth();
});
history.scrollRestoration = "manual";
addEventListener("scroll", keepPlace, { passive: true });
addEventListener("click", keepPlace, { capture: true });
addEventListener("hashchange", () => refreshing.start());
document.addEventListener("visibilitychange", resume);
followList((delay) => refreshing.start(delay));
setInterval(showHealth, 1000);
refreshing.start();
beating.start();
