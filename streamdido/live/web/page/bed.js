import { bolusForm, stayCard } from "./bolus.js";
import { bars, chart, legend } from "./charts.js";
import { card, el, quiet, redraw, table } from "./dom.js";
import { drawTile } from "./tile.js";
import { clock, nameOf, notesOn, reasonOf, signed, stateOf } from "./words.js";

export function bedView(name) {
  const tile = el("section", { class: "tile" });
  const [bolus, stay] = [bolusForm(name), stayCard(name)];
  const details = el("div", { class: "stack" });

  function show(ward) {
    if (ward.bed) drawTile(tile, ward.bed, ward, "Predicted cardiac output");
    else redraw(tile, null, () => quiet("No patient is in this bed."));
    bolus.update(ward);
    stay.update(ward);
    const isCurrent = Boolean(ward.bed) && stateOf(ward.bed, ward).kind !== "stale";
    redraw(details, [ward.windows.at(-1)?.record.id, isCurrent, ward.measurements], () => describe(ward, isCurrent));
  }

  const nodes = [el("h1", {}, name), el("div", { class: "columns" }, tile, bolus.node, stay.node), details];
  return { title: name, path: `ward/bed?name=${encodeURIComponent(name)}`, nodes, show };
}

function describe(ward, isCurrent) {
  const records = ward.windows.map((window) => window.record);
  const last = records.at(-1);
  if (!last) return quiet("Charts appear when the first window closes.");
  const when = `${isCurrent ? "" : "Not current. "}Window ending ${clock(last.end, ward.now)}.`;
  return [
    overTime(records, ward.measurements),
    el("div", { class: "columns" }, distribution(last, when), contributions(last, when), dropped(ward.windows)),
    inputs(ward),
  ];
}

function overTime(records, measurements) {
  const takenBack = measurements.filter((one) => one.state !== "active");
  const isSpoiled = ({ start }) => takenBack.some(({ rested_on: on }) => on && on.first_start <= start && start <= on.last_start);
  const isSound = (record) => record.status === "ok" && !isSpoiled(record);
  const where = (test, ...fields) => records.map((record) => [record.end, ...fields.map((field) => (test(record) ? record[field] : null))]);
  // Boluses come from their own list, since a record is not changed by one that is late or withdrawn.
  const isStreamed = (record) => !measurements.some(({ time }) => record.start <= time && time < record.end);
  const boluses = measurements.filter((one) => one.state === "active" && one.time >= records[0].start);
  const series = [
    { kind: "band", points: where((record) => !isSpoiled(record), "lower", "upper"), style: "band" },
    { kind: "line", points: where(isSound, "mean"), style: "predicted" },
    { kind: "line", points: where((record) => !isSound(record), "mean"), style: "borrowed" },
    { kind: "dots", points: [...where(isStreamed, "observed_mean"), ...boluses.map((one) => [one.time, one.co])], style: "dots" },
  ];
  const doubts = [
    records.some((record) => record.status === "uncalibrated") && "other patients",
    records.some((record) => record.status === "stale") && "a CO that is too old",
    records.some(isSpoiled) && "a withdrawn CO",
  ].filter(Boolean);
  const doubted = doubts.length ? [["borrowed", `from ${doubts.join(", or ")}`]] : [];
  return card(
    "Cardiac output over time (L/min)",
    chart("Predicted and measured cardiac output over time", series, { rems: 15, least: 2 }),
    legend(["predicted", "predicted"], ...doubted, ["band", "90% interval"], ["dots", "measured"]),
  );
}

function distribution(record, when) {
  const title = "Latest distribution (L/min)";
  if (record.mean === null) return card(title, quiet(`${when} No prediction: ${record.reason}.`));
  const { mean, sd, lower, upper, observed_mean: seen, observed_sd: seenSd } = record;
  const narrowest = Math.min(...[sd, seenSd].filter(Boolean), 1);
  const curve = (centre, spread, style) => {
    const steps = Array.from({ length: 71 }, (_, n) => n / 10 - 3.5);
    const bell = steps.map((z) => [centre + z * spread, (Math.exp((-z * z) / 2) * narrowest) / spread]);
    return { kind: "line", points: spread ? bell : [[centre, 0], [centre, 1]], style };
  };
  const series = [curve(mean, sd, "predicted")];
  const keys = [["predicted", `predicted ${mean.toFixed(1)}, spread ${sd.toFixed(2)}`]];
  if (seen !== null) {
    series.push(curve(seen, seenSd, "observed"));
    keys.push(["observed", `measured ${seen.toFixed(1)}${seenSd === null ? " (bolus)" : `, spread ${seenSd.toFixed(2)}`}`]);
  }
  if (lower !== null) {
    const end = (at) => [[at, -0.13], [at, -0.19], [at, -0.07], [at, -0.13]];
    series.push({ kind: "line", points: [...end(lower), ...end(upper)], style: "whisker" });
    keys.push(["whisker", `uncertainty ${lower.toFixed(1)} to ${upper.toFixed(1)}`]);
  }
  return card(
    title,
    chart("The predicted and the measured distribution", series, { rems: 10, time: false, bare: true }),
    legend(...keys),
    quiet(`${when} A curve is how CO varies within the window. The bar is how wrong its mean may be (90%).`),
    notesOn(record).map(quiet),
  );
}

function contributions(record, when) {
  const rows = Object.entries(record.contributions).map(([name, { mean }]) => [nameOf(name), mean, signed(mean, 2)]);
  const title = "What moved the prediction (L/min)";
  if (!rows.length) return card(title, quiet(`${when} No prediction.`));
  const start = record.mean - rows.reduce((sum, [, mean]) => sum + mean, 0);
  return card(title, bars("Contributions", rows), quiet(`${when} From a baseline of ${start.toFixed(2)} to ${record.mean.toFixed(2)}.`));
}

function dropped(windows) {
  const totals = new Map();
  for (const { detail } of windows) {
    for (const [key, count] of Object.entries(detail.dropped)) totals.set(key, (totals.get(key) ?? 0) + count);
  }
  const rows = [...totals].sort((a, b) => b[1] - a[1]).map(([key, count]) => {
    const [reason, signal] = key.split(": ").reverse();
    return [signal ? nameOf(signal) : "Any signal", reasonOf(reason), count];
  });
  return card("Dropped as artefact", table(["signal", "reason", "samples"], rows, "Nothing in the windows shown."));
}

function inputs({ windows, signals }) {
  const panels = Object.entries(signals).filter(([name]) => name !== "co").map(([name, { label, unit, range }]) => {
    const measures = windows.map(({ record, detail }) => [record.end, ...(detail.inputs[name] ?? [null])]);
    if (measures.every(([, mean]) => mean === null)) return el("div", {}, el("p", {}, label), quiet("No signal."));
    const series = [
      { kind: "band", points: measures.map(([at, mean, sd]) => (mean === null ? [at] : [at, mean - sd, mean + sd])), style: "band" },
      { kind: "line", points: measures.map((measure) => measure.slice(0, 2)), style: "predicted" },
    ];
    return el("div", {}, el("p", {}, `${label} (${unit})`), chart(label, series, { rems: 7.5, least: (range[1] - range[0]) / 15 }));
  });
  return card("Input signals", el("div", { class: "multiples" }, panels), legend(["predicted", "window mean"], ["band", "± SD"]));
}
