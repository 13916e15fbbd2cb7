import { chart } from "./charts.js";
import { card, el, quiet, redraw, setText, table } from "./dom.js";
import { ago, nameOf, reasonOf, signed } from "./words.js";

const FEEDS = { mllp: "HL7 over MLLP", http: "HTTP", recorder: "Vital Recorder", watch: "Watched folder", kafka: "Kafka" };

export function modelView() {
  const [title, accuracy, alpha] = [el("h1"), el("div"), el("div")];
  const feeds = el("div", { class: "columns" });

  function show(ward) {
    setText(title, ward.blind ? "Feeds" : "Model and feeds");
    accuracy.hidden = alpha.hidden = ward.blind;
    redraw(accuracy, [ward.accuracy, ward.model], () => !ward.blind && errors(ward));
    redraw(alpha, [ward.alphas?.at(-1), ward.blind], () => !ward.blind && coefficients(ward));
    const senders = ward.senders.filter((one) => one.messages || one.connections).map((one) => [
      `${FEEDS[one.feed]}, ${one.name}`,
      ["mllp", "recorder"].includes(one.feed) ? one.connections : "–",
      one.messages,
      one.heard ? ago(ward.now - one.heard) : "never",
    ]);
    const dropped = Object.entries(ward.dropped).map(([reason, count]) => [reasonOf(reason), count]);
    const outputs = ward.outputs.map((one) => [one.name, one.backlog, one.rejected, ward.blind ? "see the log" : (one.problem ?? "none")]);
    redraw(feeds, [senders, outputs, ward.unknown, dropped], () => [
      card("Senders", table(["sender", "connected", "messages", "last heard"], senders, "None since the service started.")),
      outputs.length > 0 && card("Outputs", table(["receiver", "waiting", "rejected", "problem"], outputs)),
      card(
        "Unknown or unused codes",
        table(["code", "samples"], ward.unknown, "None."),
        quiet("To use one, list it under a signal's tracks in the pipeline file."),
      ),
      card("Samples dropped since the start", table(["reason", "samples"], dropped, "None.")),
    ]);
  }

  return { title: "Model and feeds", path: "ward/model", nodes: [title, accuracy, alpha, feeds], show };
}

function errors({ accuracy, uses_svr, pipeline, model, frozen }) {
  const figure = (label, value, text) =>
    el("div", {}, el("dt", { class: "quiet" }, label), el("dd", {}, value === null ? "not enough data" : text(value)));
  const litres = (value) => `${value.toFixed(2)} L/min`;
  return card(
    `Error of the ${pipeline} pipeline`,
    el(
      "dl",
      {},
      figure("RMSE of the model", accuracy.rmse, litres),
      figure("RMSE of “repeat the last CO”", accuracy.rmse_of_last_co, litres),
      figure("Coverage of the 90% interval", accuracy.coverage, (share) => `${Math.round(100 * share)}%`),
    ),
    quiet(`On the last ${accuracy.windows} windows with a measured CO, each predicted before it was learned.`),
    quiet(`Records name this model ${model}.${frozen ? " It is frozen: patients calibrate, but teach the others nothing." : ""}`),
    uses_svr && quiet("SVR is a predictor and is computed from CO, so this says nothing about beds without a CO monitor."),
  );
}

function coefficients({ alpha, alphas, relative }) {
  if (!alphas.length) return card("α over time", quiet("Nothing has been learned yet."));
  const panels = Object.entries(alpha).map(([name, value]) => {
    const points = alphas.map(([learned, values]) => [learned, values[name]]);
    const line = [{ kind: "line", points, style: "predicted" }];
    const shown = signed(value, relative ? 2 : 4);
    return el("div", {}, el("p", {}, `${nameOf(name)}: ${shown}`), chart(`α of ${nameOf(name)}`, line, { rems: 8, time: false, least: relative ? 0.2 : 1e-4 }));
  });
  const meaning = relative ? "the relative change in CO per relative change" : "the change in CO per unit of change";
  return card("α over time", el("div", { class: "multiples" }, panels), quiet(`α is ${meaning} in a predictor, drawn against the windows learned.`));
}
