import { post } from "./api.js";
import { bars, chart, legend } from "./charts.js";
import { card, el, quiet, redraw, setText, table } from "./dom.js";
import { drawTile } from "./tile.js";
import { clock, flagsOf, nameOf, reasonOf, signed, stateOf } from "./words.js";

export function bedView(name) {
  const tile = el("section", { class: "tile" });
  const bolus = bolusForm(name);
  const details = el("div", { class: "stack" });

  function show(ward) {
    if (ward.bed) drawTile(tile, ward.bed, ward, "Predicted cardiac output");
    else redraw(tile, null, () => quiet("No patient is in this bed."));
    bolus.update(ward);
    const isCurrent = Boolean(ward.bed) && stateOf(ward.bed, ward).kind !== "stale";
    redraw(details, [ward.windows.at(-1)?.record.id, isCurrent], () => describe(ward, isCurrent));
  }

  const nodes = [el("h1", {}, name), el("div", { class: "columns" }, tile, bolus.node), details];
  return { title: name, path: `ward/bed?name=${encodeURIComponent(name)}`, nodes, show };
}

function describe(ward, isCurrent) {
  const records = ward.windows.map((window) => window.record);
  const last = records.at(-1);
  if (!last) return quiet("Charts appear when the first window closes.");
  const when = `${isCurrent ? "" : "Not current. "}Window ending ${clock(last.end, ward.now)}.`;
  return [
    overTime(records),
    el("div", { class: "columns" }, distribution(last, when), contributions(last, when), dropped(ward.windows)),
    inputs(ward),
  ];
}

function overTime(records) {
  const points = (...fields) => records.map((record) => [record.end, ...fields.map((field) => record[field])]);
  const means = (status) => records.map((record) => [record.end, record.status === status ? record.mean : null]);
  const borrowed = records.some((record) => record.status === "uncalibrated") ? [["borrowed", "from other patients"]] : [];
  const series = [
    { kind: "band", points: points("lower", "upper"), style: "band" },
    { kind: "line", points: means("ok"), style: "predicted" },
    { kind: "line", points: means("uncalibrated"), style: "borrowed" },
    { kind: "dots", points: points("observed_mean"), style: "dots" },
  ];
  return card(
    "Cardiac output over time (L/min)",
    chart("Predicted and measured cardiac output over time", series, { rems: 15, least: 2 }),
    legend(["predicted", "predicted"], ...borrowed, ["band", "90% interval"], ["dots", "measured"]),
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
    [record.status === "uncalibrated" && "From other patients alone.", ...flagsOf(record)].filter(Boolean).map(quiet),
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

function bolusForm(bed) {
  const input = el("input", { id: "bolus", inputmode: "decimal", autocomplete: "off", "aria-describedby": "outcome" });
  const button = el("button", {}, "Enter CO");
  const outcome = el("p", { id: "outcome", role: "status" });
  const node = el(
    "form",
    { class: "card" },
    el("h2", {}, "Calibrate with a bolus"),
    el("label", { for: "bolus" }, "Cardiac output just measured (L/min)"),
    el("div", { class: "row" }, input, button),
    outcome,
    quiet("It is stored like any sample, and sets this patient's level from the next window on. Until then, another entry replaces it."),
  );
  let [shownCase, typedFor, busy] = [null, null, false];
  // The value belongs to the patient who was shown when typing began.
  input.addEventListener("input", () => (typedFor = input.value ? (typedFor ?? shownCase) : null));
  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const text = input.value.trim().replace(",", ".");
    if (!/^\d+(\.\d+)?$/.test(text)) return setText(outcome, "Not stored: enter a number, such as 5.2.");
    if (busy) return;
    busy = true;
    try {
      await post("v1/bolus", { bed, case: typedFor ?? shownCase, co: Number(text) });
      setText(outcome, `Stored ${text} L/min.`);
      [input.value, typedFor] = ["", null];
    } catch (error) {
      const unanswered = error instanceof TypeError || error instanceof DOMException;
      setText(outcome, unanswered ? "No answer: it may not have been stored." : `Not stored: ${error.message}.`);
    }
    busy = false;
  });
  function update(ward) {
    shownCase = ward.bed?.case;
    button.disabled = !ward.bed || ward.bed.ended || ward.offline;
  }
  return { node, update };
}
