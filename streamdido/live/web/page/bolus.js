// The form for a measured CO.

import { attempt, isClosed, question, stored } from "./actions.js";
import { post } from "./api.js";
import { el, quiet, setText } from "./dom.js";

const USUAL_CO = [2, 12];
const INJECTIONS = 5;
const WIDEST_SERIES = 1.5; // the highest injection over the lowest
const AHEAD_SECONDS = 300; // the typist's watch may be fast

/** Why a value may be a slip of the finger. Far outside is twice as far as the interval reaches. */
function doubtAbout(co, bed) {
  const { mean, lower, upper } = bed?.latest ?? {};
  if (lower) {
    const isFar = co < (lower * lower) / mean || co > (upper * upper) / mean;
    return isFar && `is far outside this bed's interval of ${lower.toFixed(1)} to ${upper.toFixed(1)}`;
  }
  const last = bed?.measured?.[1];
  if (last) return (co < last / 2 || co > last * 2) && `is far from the last CO of ${last.toFixed(1)}`;
  return (co < USUAL_CO[0] || co > USUAL_CO[1]) && "is an unusual cardiac output";
}

/** The last moment at which the browser's clock showed that HH:MM, also across midnight or a change of clocks. */
function latestAt(text, now) {
  const [hours, minutes] = text.split(":").map(Number);
  for (let at = Math.floor((now + AHEAD_SECONDS) / 60) * 60; ; at -= 60) {
    const date = new Date(at * 1000);
    if (date.getHours() === hours && date.getMinutes() === minutes) return at;
  }
}

export function bolusForm(name) {
  const inputs = Array.from({ length: INJECTIONS }, (_, n) =>
    el("input", { inputmode: "decimal", autocomplete: "off", "aria-label": `Injection ${n + 1}`, "aria-describedby": "outcome" }),
  );
  const [time, button] = [el("input", { id: "measured", type: "time" }), el("button", {}, "Enter CO")];
  const [outcome, confirmation] = [el("p", { id: "outcome", role: "status" }), question()];
  const node = el(
    "form",
    { class: "card", hidden: "" },
    el("h2", {}, "Enter a measured CO"),
    el("fieldset", {}, el("legend", {}, "One value, or up to five injections (L/min)"), el("div", { class: "injections" }, inputs)),
    el("label", { for: "measured" }, "Measured at (leave empty for now)"),
    el("div", { class: "row" }, time, button),
    confirmation.node,
    outcome,
    quiet("The mean of the injections counts. To correct an entry, withdraw it and enter it again."),
  );
  let [ward, typedFor, busy] = [null, null, false];
  const typed = () => inputs.map((input) => input.value.trim().replace(",", ".")).filter(Boolean);
  node.addEventListener("input", () => {
    // The values belong to the patient who was shown when typing began.
    typedFor = typed().length ? (typedFor ?? ward.bed?.case) : null;
    confirmation.cancel();
  });
  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const texts = typed();
    if (!texts.length || !texts.every((text) => /^\d+(\.\d+)?$/.test(text))) return setText(outcome, "Not stored: enter a number, such as 5.2.");
    const values = texts.map(Number);
    const entry = { bed: name, case: typedFor ?? ward.bed?.case, co: values };
    if (time.value) entry.time = latestAt(time.value, Math.max(ward.now, ward.bed?.time ?? 0));
    const mean = +(values.reduce((sum, value) => sum + value) / values.length).toFixed(2);
    const [[low, high], least, most] = [ward.signals.co.range, Math.min(...values), Math.max(...values)];
    const far = most > WIDEST_SERIES * least ? `is the mean of injections as far apart as ${least} and ${most}` : doubtAbout(mean, ward.bed);
    const doubt = low <= least && most <= high && far; // the rest is refused
    if (busy) return;
    setText(outcome, "");
    if (doubt && !(await confirmation.ask(`${mean} L/min ${doubt}. Is it right?`, `Yes, store ${mean}`))) {
      return setText(outcome, "Not stored.");
    }
    busy = true;
    if (await attempt(() => post("v1/bolus", entry), outcome, stored, "stored")) {
      node.reset();
      typedFor = null;
    }
    busy = false;
  });
  function update(latest) {
    ward = latest;
    node.hidden = !ward.may_write;
    button.disabled = isClosed(ward);
  }
  return { node, update };
}
