// Curves over time and the degree histogram, as SVG at the size of the element that holds them.

import { count, svg } from "./dom.js";

const AXES = { left: 50, right: 8, top: 8, bottom: 31 };
const BARE = { left: 3, right: 4, top: 4, bottom: 4 };
const LABEL_WIDTH = 6.2; // of one character of an event's label, in pixels
const LABEL_HEIGHT = 14;

/** The smallest of 1, 2, 5, 10, 20... at any magnitude that is no less than `value`. */
function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(value));
  return magnitude * [1, 2, 5, 10].find((step) => step * magnitude >= value * 0.999999);
}

function ticks(from, to, step) {
  const first = Math.ceil(from / step);
  const length = Math.min(50, Math.floor(to / step + 1e-9) - first + 1);
  return Array.from({ length }, (_, i) => +((first + i) * step).toPrecision(12));
}

/** An empty chart of `from` to `to` across and 0 to at least `most` up, with its scales and their titles. */
function plot(holder, { from, to, most, margin, label, across, up }) {
  // A window can be dragged smaller than the margins, and SVG refuses a negative size.
  const width = Math.max(holder.clientWidth, margin.left + margin.right + 1);
  const height = Math.max(holder.clientHeight, margin.top + margin.bottom + 1);
  const step = roundUp((most || 1) / (height > 160 ? 5 : height > 100 ? 4 : 2));
  const top = step * Math.ceil((most || 1) / step - 1e-9);
  const span = width - margin.left - margin.right;
  const x = (value) => margin.left + (span * (value - from)) / (to - from || 1);
  const y = (value) => height - margin.bottom - ((height - margin.top - margin.bottom) * value) / top;
  const chart = svg("svg", { width, height, "aria-hidden": true });
  holder.replaceChildren(chart);
  if (margin !== BARE) {
    for (const value of ticks(0, top, step)) {
      chart.append(
        svg("line", { class: "grid", x1: x(from), x2: width - margin.right, y1: y(value), y2: y(value) }),
        svg("text", { class: "tick up", x: margin.left - 6, y: y(value) + 3.5 }, label(value)),
      );
    }
    for (const value of ticks(from, to, roundUp(Math.max(1, ((to - from) * (span > 200 ? 50 : 28)) / Math.max(span, 50))))) {
      chart.append(svg("text", { class: "tick", x: x(value), y: y(0) + 14 }, brief(value)));
    }
    chart.append(
      svg("text", { class: "axis", x: x((from + to) / 2), y: height - 3 }, across),
      svg("text", { class: "axis", transform: `translate(11 ${y(top / 2)}) rotate(-90)` }, up),
    );
  }
  return { chart, x, y, top, width, valueAt: (pixel) => from + ((pixel - margin.left) * (to - from)) / span };
}

const brief = (value) => value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

/**
 * Draw the measures named by `keys`, with a cursor at the moment on show. `onSeek` gets the cycle
 * under a press or a drag.
 */
export function curves(holder, keys, { moments, events, shown, onSeek }, { shares, bare, up = "share" } = {}) {
  const [from, to] = [moments[0].cycle, moments.at(-1).cycle];
  const clear = events.slice(0, 2).map(() => 0); // where each row of labels is free from
  const { chart, x, y, top, width, valueAt } = plot(holder, {
    from,
    to,
    most: shares ? 1 : Math.max(...moments.flatMap((moment) => keys.map((key) => moment[key] ?? 0))),
    margin: bare ? BARE : { ...AXES, top: AXES.top + (shares ? LABEL_HEIGHT * clear.length : 0) },
    label: shares ? (share) => `${Math.round(100 * share)}%` : String,
    across: "cycle",
    up,
  });
  const rule = (kind, cycle, y1 = y(top)) => svg("line", { class: kind, x1: x(cycle), x2: x(cycle), y1, y2: y(0) });

  for (const { cycle, label } of bare ? [] : events) {
    chart.append(rule("event", cycle, y(top) - (shares ? 5 : 0)));
    const room = label.length * LABEL_WIDTH;
    const left = Math.min(Math.max(x(cycle) - room / 2, 0), width - room);
    const row = clear.findIndex((free) => free <= left);
    if (!shares || row < 0) continue; // a label with no room is left to the list under the chart
    chart.append(svg("text", { class: "event-label", x: left + room / 2, y: y(top) - 9 - row * LABEL_HEIGHT }, label));
    clear[row] = left + room + 8;
  }
  for (const key of [...keys].reverse()) {
    const known = moments.filter((moment) => moment[key] != null);
    if (!known.length) continue;
    const point = (moment) => `${x(moment.cycle).toFixed(1)},${y(moment[key]).toFixed(1)}`;
    if (key === keys[0]) {
      const outline = `M${x(known[0].cycle)},${y(0)}L${known.map(point).join("L")}V${y(0)}`;
      chart.append(svg("path", { class: `area ${key}`, d: outline }));
    }
    // A measure that is missing leaves a gap in its line.
    const steps = moments.map((moment, i) =>
      moment[key] == null ? "" : (moments[i - 1]?.[key] == null ? "M" : "L") + point(moment),
    );
    chart.append(svg("path", { class: `curve ${key}`, d: steps.join("") }));
  }
  if (!bare) chart.append(rule("cursor", shown.cycle));
  for (const key of [...keys].reverse().filter((key) => shown[key] != null)) {
    chart.append(svg("circle", { class: `now ${key}`, cx: x(shown.cycle), cy: y(shown[key]), r: bare ? 2.5 : 3.5 }));
  }

  const seek = (event) => onSeek(valueAt(event.clientX - holder.getBoundingClientRect().left));
  holder.onclick = seek;
  holder.onpointermove = (event) => event.buttons === 1 && event.pointerType === "mouse" && seek(event);
}

/** Draw the share of peers with each number of links, on scales that suit the whole run. */
export function histogram(holder, { moments, shown }) {
  const shares = (moment) => moment.degrees.map((peers) => peers / (moment.peers || 1));
  const bars = Math.max(...moments.map((moment) => moment.degrees.length));
  const { chart, x, y } = plot(holder, {
    from: -0.5,
    to: bars - 0.5,
    most: Math.max(0.15, ...shares(shown)),
    margin: AXES,
    across: "links",
    up: "peers",
    label: (share) => `${Math.round(100 * share)}%`,
  });
  const width = 0.78 * (x(1) - x(0));
  shares(shown).forEach((share, degree) => {
    const box = { x: x(degree) - width / 2, y: y(share), width, height: y(0) - y(share) };
    const title = svg("title", {}, `${count(shown.degrees[degree])} peers with ${degree} links`);
    chart.append(svg("rect", { class: "bar", ...box }, title));
  });
}
