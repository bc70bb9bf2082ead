// Points are [Unix milliseconds, value], the oldest first.

const SVG = "http://www.w3.org/2000/svg";
const WIDTH = 340, HEIGHT = 170, TOP = 8, RIGHT = 10, BOTTOM = 22, DIGIT = 7;
const SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

function shape(tag, attributes, ...children) {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const extent = (values) => [Math.min(...values), Math.max(...values)];
const scale = ([low, high], from, to) => (value) => from + (high > low ? (value - low) / (high - low) : 0.5) * (to - from);

// One for each stretch between the times at which the sensor had failed.
function lines(points, gaps, x, y) {
  const stretches = [[]];
  points.forEach(([time, value], i) => {
    if (i && gaps.some((gap) => points[i - 1][0] < gap && gap < time)) stretches.push([]);
    stretches.at(-1).push(`${x(time).toFixed(1)},${y(value).toFixed(1)}`);
  });
  return stretches.map((each) => shape("polyline", { points: each.join(" ") }));
}

const canDraw = (points) => points.length && points.every(([, value]) => Math.abs(value) < 1e300);

export function sparkline({ points, gaps }) {
  if (points.length < 2 || !canDraw(points)) return null;
  const x = scale(extent(points.map((point) => point[0])), 0, 56);
  const y = scale(extent(points.map((point) => point[1])), 16, 0);
  return shape("svg", { class: "spark", "aria-hidden": "true" }, ...lines(points, gaps, x, y));
}

// Round numbers that enclose the values.
function valueTicks([low, high]) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const rough = size < 1e-300 ? 1 : high - low > size * 1e-9 ? (high - low) / 4 : size / 40;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((each) => each * power >= rough) * power;
  const first = Math.floor(low / step), last = Math.ceil(high / step);
  const steps = first === last ? [first - 1, first, first + 1] : Array.from({ length: last - first + 1 }, (_, i) => first + i);
  return steps.map((each) => Number((each * step).toPrecision(12)));
}

// Round times between the ends, in the browser's time zone.
function timeTicks([first, last]) {
  const rough = (last - first) / 3500;
  const step = 1000 * (SECONDS.find((each) => each >= rough) ?? Math.ceil(rough / 86400) * 86400);
  const zone = new Date(last).getTimezoneOffset() * 60000;
  const ticks = [];
  for (let time = Math.ceil((first - zone) / step) * step + zone; time <= last; time += step) ticks.push(time);
  const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", second: step < 60000 ? "2-digit" : undefined };
  const date = step >= 60 * 86400000 ? { month: "short", year: "numeric" } : { day: "numeric", month: "short" };
  const style = step >= 86400000 ? date : { ...clock, weekday: step >= 21600000 ? "short" : undefined };
  return (ticks.length ? ticks : [last]).map((time) => [time, new Date(time).toLocaleString("en-GB", style)]);
}

export function plot({ name, points, gaps }) {
  if (!canDraw(points)) return null;
  const values = valueTicks(extent(points.map((point) => point[1])));
  const times = extent(points.map((point) => point[0]));
  const left = 10 + DIGIT * Math.max(...values.map((value) => String(value).length));
  const x = scale(times, left + 6, WIDTH - RIGHT - 16), y = scale(extent(values), HEIGHT - BOTTOM, TOP);
  return shape(
    "svg", { class: "plot", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${name} over time` },
    ...values.flatMap((value) => [
      shape("line", { x1: left, x2: WIDTH - RIGHT, y1: y(value), y2: y(value) }),
      shape("text", { class: "value", x: left - 6, y: y(value) + 4 }, String(value)),
    ]),
    ...timeTicks(times).flatMap(([time, text]) => [
      shape("line", { x1: x(time), x2: x(time), y1: TOP, y2: HEIGHT - BOTTOM + 4 }),
      shape("text", { class: "time", x: x(time), y: HEIGHT - 4 }, text),
    ]),
    ...lines(points, gaps, x, y),
    ...points.map(([time, value]) => shape(
      "circle", { cx: x(time), cy: y(value), r: 2.2 }, shape("title", {}, `${value} at ${new Date(time).toLocaleString()}`),
    )),
  );
}
