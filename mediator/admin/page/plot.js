// Plots as SVG. A point is [Unix milliseconds, value, lowest, highest], and its value is null where a sensor had
// failed.
import { timeTicks, valueTicks } from "./axes.js";
import { having, keyed } from "./parts.js";
import { second } from "./time.js";

const SVG = "http://www.w3.org/2000/svg";
const HEIGHT = 180,
  TOP = 14,
  RIGHT = 18,
  BOTTOM = 22,
  DIGIT = 7,
  ROOM_FOR_A_TICK = 62;
const RECENT_WIDTH = 340,
  MOST_DOTS = 40;

function shape(tag, attributes, ...children) {
  const node = having(attributes, document.createElementNS(SVG, tag));
  node.append(...children.filter(Boolean));
  return node;
}

const extent = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
const scale =
  ([low, high], from, to) =>
  (value) =>
    from + (high > low ? (value - low) / (high - low) : 0.5) * (to - from);
const canDraw = (values) => values.length && values.every((value) => Math.abs(value) < 1e300);
const valuesOf = (points) => points.filter((point) => point[1] !== null).flatMap((point) => point.slice(1, 4));

// Cut the points where there is a gap or a failure.
function stretches(points, afterGaps = []) {
  const found = [[]],
    cuts = new Set(afterGaps);
  points.forEach((point, at) => {
    if (cuts.has(at) || point[1] === null) found.push([]);
    if (point[1] !== null) found.at(-1).push(point);
  });
  return found.filter((each) => each.length);
}

function lines(all, x, y) {
  const trace = (points, column) =>
    points.map((point) => `${x(point[0]).toFixed(1)},${y(point[column]).toFixed(1)}`).join(" ");
  const hasSpread = (points) => points.some(([, , low, high]) => low < high);
  const dots = all.flat().length <= MOST_DOTS ? all.flat() : all.filter((each) => each.length === 1).flat();
  return {
    spreads: all
      .filter(hasSpread)
      .map((each) => shape("polygon", { points: `${trace(each, 2)} ${trace([...each].reverse(), 3)}` })),
    strokes: all.map((each) => shape("polyline", { points: trace(each, 1) })),
    dots: dots.map(([time, value]) =>
      shape("circle", { cx: x(time), cy: y(value), r: 2.2 }, shape("title", {}, `${value} at ${second(time)}`)),
    ),
  };
}

// Return a plot with its axes. `draw` gets the two scales, and returns what goes inside.
function frame({ label, times, width, swaps = [], cursor = null }, ticks, draw) {
  const left = 10 + DIGIT * Math.max(5, ...ticks.map((value) => String(value).length)),
    right = width - RIGHT,
    bottom = HEIGHT - BOTTOM;
  const x = scale(times, left, right),
    y = scale(extent(ticks), bottom, TOP);
  const upright = (time, className, y1 = TOP) =>
    shape("line", { class: className, x1: x(time), x2: x(time), y1, y2: bottom + 4 });
  return shape(
    "svg",
    {
      class: "plot",
      viewBox: `0 0 ${width} ${HEIGHT}`,
      role: "img",
      "aria-label": label,
      "data-left": left,
      "data-right": right,
    },
    shape(
      "g",
      {},
      ...ticks.flatMap((value) => [
        shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
        shape("text", { class: "value", x: left - 6, y: y(value) + 4 }, String(value)),
      ]),
    ),
    shape(
      "g",
      {},
      ...timeTicks(times, (right - left) / ROOM_FOR_A_TICK).flatMap(([time, text]) => [
        upright(time, null),
        shape("text", { class: "time", x: x(time), y: HEIGHT - 4 }, text),
      ]),
    ),
    shape("g", {}, ...draw((time) => Math.min(right, Math.max(left, x(time))), y)),
    shape(
      "g",
      {},
      ...swaps.flatMap(({ time }) => [
        upright(time, "swap"),
        shape("text", { class: "swap", x: x(time), y: TOP - 4 }, "swap"),
      ]),
    ),
    cursor !== null && keyed("cursor", upright(Math.min(Math.max(cursor, times[0]), times[1]), "cursor")),
  );
}

export function curve({ points, afterGaps, isBinary }, options) {
  if (!canDraw(valuesOf(points))) return null;
  return frame(options, isBinary ? [0, 1] : valueTicks(extent(valuesOf(points))), (x, y) =>
    Object.values(lines(stretches(points, afterGaps), x, y)).flat(),
  );
}

// A bar is [start, end, amount, intervals]. One that spans a gap is hollow, and as high as its mean.
export function bars(all, options) {
  const known = all.filter(([, , amount]) => amount !== null);
  const heights = known.map(([, , amount, intervals]) => amount / intervals);
  if (!canDraw(heights)) return null;
  return frame(options, heights.some(Boolean) ? valueTicks(extent([0, ...heights])) : [0, 1], (x, y) =>
    known.map(([start, end, , intervals], at) => {
      const room = x(end) - x(start),
        space = room > 4 ? 1 : 0;
      const [top, bottom] = extent([y(0), y(heights[at])]);
      return shape("rect", {
        class: intervals > 1 ? "hollow" : null,
        x: x(start) + space / 2,
        width: room - space,
        y: top,
        height: bottom - top,
      });
    }),
  );
}

// The latest readings come with the times of their failures apart.
const withFailures = ({ points, gaps }) => [...points, ...gaps.map((time) => [time, null])].sort((a, b) => a[0] - b[0]);

export function recentPlot(reading) {
  if (!reading.points.length) return null;
  const points = withFailures(reading);
  return curve(
    { points },
    { label: `${reading.name} over time`, times: extent(points.map(([time]) => time)), width: RECENT_WIDTH },
  );
}

export function sparkline(reading) {
  const { points } = reading;
  if (points.length < 2 || !canDraw(valuesOf(points))) return null;
  const x = scale(extent(points.map(([time]) => time)), 0, 48),
    y = scale(extent(valuesOf(points)), 16, 0);
  const trace = (each) => each.map(([time, value]) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`).join(" ");
  return shape(
    "svg",
    { class: "spark", "aria-hidden": "true" },
    ...stretches(withFailures(reading)).map((each) => shape("polyline", { points: trace(each) })),
  );
}
