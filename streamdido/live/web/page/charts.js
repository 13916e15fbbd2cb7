import { el, shape } from "./dom.js";
import { hourOf } from "./words.js";

export const MARGINS = [2.6, 0.8]; // left and right of a chart's plot, in rem

const known = (value) => value !== null && value !== undefined;
const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
const scale = ([low, high], [from, to]) => (value) =>
  +(from + ((value - low) / (high - low || 1)) * (to - from)).toFixed(1);

/** The range of the values, at least `least` wide so that noise does not look like change. */
function extent(values, least) {
  const all = values.filter(known);
  const [low, high] = all.length ? [Math.min(...all), Math.max(...all)] : [0, 0];
  const margin = Math.max((least - (high - low)) / 2, (high - low) * 0.06);
  return [low - margin, high + margin];
}

function ticks([low, high], count, steps) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const choices = steps ?? [1, 2, 5, 10].map((factor) => factor * power);
  const step = choices.find((one) => one >= rough) ?? rough;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => +((first + n) * step).toPrecision(12));
}

/** Runs of points [x, y, ...] without a missing y. A line must not bridge a gap. */
function runs(points) {
  const found = [[]];
  for (const point of points) known(point[1]) ? found.at(-1).push(point) : found.push([]);
  return found.filter((run) => run.length);
}

const through = (points, x, y) => `M${points.map(([a, b]) => `${x(a)} ${y(b)}`).join("L")}h0`;

const MARKS = {
  line: (points, x, y) => runs(points).map((run) => through(run, x, y)),
  dots: (points, x, y) => runs(points).flat().map((point) => through([point], x, y)),
  band: (points, x, y) =>
    runs(points).map((run) => through([...run, ...run.map(([at, , top]) => [at, top]).reverse()], x, y)),
};

function mark({ kind, points, style }, x, y) {
  const dense = kind === "dots" && points.filter((point) => known(point[1])).length > 15;
  return shape("path", { d: MARKS[kind](points, x, y).join(""), class: dense ? `${style} dense` : style });
}

/** `trend` holds [time, predicted, measured]. */
export function sparkline(trend, window) {
  const end = trend.at(-1)?.[0] ?? 0;
  const x = scale([Math.min(trend[0]?.[0] ?? 0, end - 12 * window), end], [3, 297]);
  const y = scale(extent(trend.flatMap((row) => row.slice(1)), 1.5), [48, 2]);
  const series = (column) => trend.map((row) => [row[0], row[column]]);
  return shape(
    "svg",
    { class: "spark", viewBox: "0 0 300 50", preserveAspectRatio: "none", "aria-hidden": "true" },
    shape("line", { x1: 0, x2: 300, y1: 50, y2: 50, class: "grid" }),
    mark({ kind: "dots", points: series(2), style: "dots" }, x, y),
    mark({ kind: "line", points: series(1), style: "predicted" }, x, y),
  );
}

/** A chart that draws itself at its box's width, so that its text keeps its size on any screen. */
function fitted(label, rems, draw) {
  const box = el("div");
  box.style.height = `${rems}rem`;
  const observer = new ResizeObserver(() => {
    if (!box.isConnected) return observer.disconnect();
    const [width, height] = [box.clientWidth, box.clientHeight];
    box.replaceChildren(shape("svg", { width, height, role: "img", "aria-label": label }, draw(width, height)));
  });
  observer.observe(box);
  return box;
}

/** Charts that lie under each other share `across`, and only the lowest has an `axis`. */
export function chart(label, series, { rems = 14, least = 0, time = true, bare = false, axis = true, across, lines = [] }) {
  const points = series.flatMap((one) => one.points);
  const times = points.map((point) => point[0]);
  across ??= [Math.min(...times), Math.max(...times)];
  if (across[0] === across[1]) across[0] -= 1;
  const up = extent(points.flatMap((point) => point.slice(1)), least || 1e-9);
  return fitted(label, rems, (width, height) => {
    const [left, right, bottom] = [(bare ? 0.5 : MARGINS[0]) * rem(), width - MARGINS[1] * rem(), height - (axis ? 1.5 * rem() : 1)];
    const [x, y] = [scale(across, [left, right]), scale(up, [bottom, 4])];
    const steps = time ? [1, 5, 15, 30, 60, 120, 240, 360].map((minutes) => minutes * 60) : undefined;
    return [
      ...(bare || !points.some((point) => known(point[1])) ? [] : ticks(up, Math.max(4, rems * 0.7))).flatMap((value) => [
        shape("line", { x1: left, x2: right, y1: y(value), y2: y(value), class: value ? "grid" : "zero" }),
        shape("text", { x: left - 6, y: y(value), dy: "0.35em", "text-anchor": "end" }, String(value)),
      ]),
      shape("line", { x1: left, x2: right, y1: bottom, y2: bottom, class: "grid" }),
      ...ticks(across, Math.max(2, width / (4.5 * rem())), steps).flatMap((value) => [
        time && shape("line", { x1: x(value), x2: x(value), y1: 0, y2: bottom, class: "grid" }),
        axis && shape("text", { x: x(value), y: height - 3, "text-anchor": "middle" }, time ? hourOf(value) : String(value)),
      ]),
      ...lines.map((at) => shape("line", { x1: x(at), x2: x(at), y1: 0, y2: bottom, class: "moved" })),
      ...series.map((one) => mark(one, x, y)),
    ];
  });
}

/** A horizontal bar from zero for each [name, value, text]. */
export function bars(label, rows) {
  const reach = Math.max(0.2, ...rows.map(([, value]) => Math.abs(value)));
  const spoken = `${label}: ${rows.map(([name, , text]) => `${name} ${text}`).join(", ")}`;
  return fitted(spoken, 2 * rows.length, (width, height) => {
    const x = scale([-reach, reach], [9 * rem(), width - 3.2 * rem()]);
    const step = height / rows.length;
    return [
      shape("line", { x1: x(0), x2: x(0), y1: 0, y2: height, class: "zero" }),
      ...rows.flatMap(([name, value, text], row) => {
        const middle = { y: (row + 0.5) * step, dy: "0.35em", class: "label" };
        const [from, size] = [Math.min(x(0), x(value)), Math.abs(x(value) - x(0))];
        return [
          shape("text", { ...middle, x: 0 }, name),
          shape("rect", { x: from, width: size, y: (row + 0.22) * step, height: 0.56 * step, rx: 2, class: "solid" }),
          shape("text", { ...middle, x: width, "text-anchor": "end" }, text),
        ];
      }),
    ];
  });
}

/** A key for each [style, text]. Marks differ in shape as well as in colour. */
export function legend(...entries) {
  const samples = { band: "M0 1h24v10H0z", dots: "M12 6h0", whisker: "M1 2v8M1 6h22M23 2v8", moved: "M12 0v12" };
  const key = (style) =>
    shape("svg", { width: 24, height: 12, "aria-hidden": "true" }, shape("path", { d: samples[style] ?? "M1 6h22", class: style }));
  return el("p", { class: "legend" }, entries.map(([style, text]) => el("span", {}, key(style), text)));
}
