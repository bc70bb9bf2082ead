// Round values and round times for a plot's axes.
import { fromSiteClocks, onSiteClocks } from "./time.js";

const DAY = 86400,
  MONTH = 30 * DAY;
const STEPS = [
  1,
  2,
  5,
  10,
  15,
  30,
  60,
  120,
  300,
  600,
  900,
  1800,
  3600,
  7200,
  10800,
  21600,
  43200,
  DAY,
  2 * DAY,
  7 * DAY,
  14 * DAY,
];
const MONTHS = [1, 2, 3, 6, 12, 24, 60, 120, 600];
const A_MONDAY = 4 * DAY * 1000;

// Return round numbers that enclose the values.
export function valueTicks([low, high]) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const rough = size < 1e-300 ? 1 : high - low > size * 1e-9 ? (high - low) / 5 : size / 40;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((each) => each * power >= rough) * power;
  const first = Math.floor(low / step),
    last = Math.ceil(high / step);
  const steps =
    first === last ? [first - 1, first, first + 1] : Array.from({ length: last - first + 1 }, (_, i) => first + i);
  return steps.map((each) => Number((each * step).toPrecision(12)));
}

function monthStarts(first, last, months) {
  const date = new Date(first);
  const found = [];
  for (let month = Math.floor((12 * date.getUTCFullYear() + date.getUTCMonth()) / months) * months; ; month += months) {
    const time = Date.UTC(Math.floor(month / 12), month % 12);
    if (time > last) return found;
    if (time >= first) found.push(time);
  }
}

function multiples(first, last, step) {
  const found = [];
  for (let time = Math.ceil((first - A_MONDAY) / step) * step + A_MONDAY; time <= last; time += step) found.push(time);
  return found;
}

function label(time, seconds) {
  const date = new Date(time);
  const said = (style) => date.toLocaleString("en-GB", { ...style, timeZone: "UTC" });
  if (seconds >= MONTH) return date.getUTCMonth() ? said({ month: "short" }) : said({ year: "numeric" });
  if (time % (DAY * 1000) === 0) return said({ day: "numeric", month: "short" });
  return date.toISOString().slice(11, seconds < 60 ? 19 : 16);
}

// Return at most about so many dates between the ends, each with its label. They are round on the site's clocks.
export function timeTicks(ends, most) {
  const [first, last] = ends.map(onSiteClocks);
  const rough = (last - first) / 1000 / most;
  const step = STEPS.find((each) => each >= rough);
  const months = MONTHS.find((each) => each * MONTH >= rough) ?? MONTHS.at(-1);
  const ticks = step ? multiples(first, last, 1000 * step) : monthStarts(first, last, months);
  return (ticks.length ? ticks : [last]).map((time) => [fromSiteClocks(time), label(time, step ?? MONTH)]);
}
