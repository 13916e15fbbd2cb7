// What people can put right in a bed: entering a bolus, withdrawing one, and ending the stay.

import { CHANGED, post, remove } from "./api.js";
import { el, quiet, redraw, setText, table } from "./dom.js";
import { clock } from "./words.js";

const USUAL_CO = [2, 12];
const STATES = { active: "In use", withdrawn: "Withdrawn", replaced: "Replaced" };

/** A question in the page. The browser's own would stop the numbers from being updated. */
function question() {
  const node = el("div", { class: "question", role: "alertdialog", "aria-label": "Please confirm", hidden: "" });
  let settle = () => {};
  function ask(text, answer) {
    settle(false);
    const [yes, no] = [answer, "Cancel"].map((label) => el("button", { type: "button" }, label));
    const asker = document.activeElement;
    no.className = "plain";
    node.replaceChildren(el("p", {}, text), el("div", { class: "row" }, yes, no));
    node.hidden = false;
    no.focus(); // so that pressing Enter twice confirms nothing
    return new Promise((resolve) => {
      settle = (agreed) => {
        [node.hidden, settle] = [true, () => {}];
        asker?.focus();
        resolve(agreed);
      };
      yes.addEventListener("click", () => settle(true));
      no.addEventListener("click", () => settle(false));
    });
  }
  return { node, ask, cancel: () => settle(false) };
}

/** Send a request, and say in `outcome` how it went. */
async function attempt(send, outcome, done, verb) {
  try {
    await send();
    dispatchEvent(new Event(CHANGED));
    setText(outcome, done);
    return true;
  } catch (error) {
    const unanswered = error instanceof TypeError || error instanceof DOMException;
    setText(outcome, unanswered ? `No answer: it may not have been ${verb}.` : `Not ${verb}: ${error.message}.`);
    return false;
  }
}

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

const isClosed = (ward) => !ward.bed || ward.bed.ended || ward.offline;

export function bolusForm(name) {
  const input = el("input", { id: "bolus", inputmode: "decimal", autocomplete: "off", "aria-describedby": "outcome" });
  const button = el("button", {}, "Enter CO");
  const [outcome, confirmation] = [el("p", { id: "outcome", role: "status" }), question()];
  const node = el(
    "form",
    { class: "card", hidden: "" },
    el("h2", {}, "Calibrate with a bolus"),
    el("label", { for: "bolus" }, "Cardiac output just measured (L/min)"),
    el("div", { class: "row" }, input, button),
    confirmation.node,
    outcome,
    quiet("It sets this patient's level from the next window on. Until then, another entry replaces it. Later, it can be withdrawn."),
  );
  let [bed, typedFor, busy, range] = [null, null, false, [0, 0]];
  input.addEventListener("input", () => {
    // The value belongs to the patient who was shown when typing began.
    typedFor = input.value ? (typedFor ?? bed?.case) : null;
    confirmation.cancel();
  });
  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    const text = input.value.trim().replace(",", ".");
    if (!/^\d+(\.\d+)?$/.test(text)) return setText(outcome, "Not stored: enter a number, such as 5.2.");
    const entry = { bed: name, case: typedFor ?? bed?.case, co: Number(text) };
    const [low, high] = range;
    const doubt = low <= entry.co && entry.co <= high && doubtAbout(entry.co, bed); // the rest is refused
    if (busy) return;
    setText(outcome, "");
    if (doubt && !(await confirmation.ask(`${text} L/min ${doubt}. Is it right?`, `Yes, store ${text}`))) {
      return setText(outcome, "Not stored.");
    }
    busy = true;
    if (await attempt(() => post("v1/bolus", entry), outcome, `Stored ${text} L/min.`, "stored")) {
      [input.value, typedFor] = ["", null];
    }
    busy = false;
  });
  function update(ward) {
    [bed, range] = [ward.bed, ward.signals.co.range];
    node.hidden = !ward.may_write;
    button.disabled = isClosed(ward);
  }
  return { node, update };
}

export function stayCard(name) {
  const [list, outcome, confirmation] = [el("div"), el("p", { "aria-live": "polite" }), question()];
  const end = el("button", { type: "button", class: "plain", hidden: "" }, "End this stay");
  const heading = el("div", { class: "heading" }, el("h2", {}, "Boluses of this stay"), end);
  const node = el("section", { class: "card" }, heading, list, confirmation.node, outcome);
  let shownCase = null;

  end.addEventListener("click", async () => {
    const entry = { bed: name, case: shownCase };
    const text = "End this stay? The bed's next data starts a new one, which needs a new CO measurement.";
    if (await confirmation.ask(text, "Yes, end the stay")) attempt(() => post("v1/stays/end", entry), outcome, "The stay has ended.", "ended");
  });

  function withdrawButton({ id, co }, when) {
    const what = `${co.toFixed(1)} L/min at ${when}`;
    const button = el("button", { type: "button", class: "plain", "aria-label": `Withdraw ${what}` }, "Withdraw");
    button.addEventListener("click", () => attempt(() => remove(`v1/measurements/${id}`), outcome, `Withdrew ${what}.`, "withdrawn"));
    return button;
  }

  function update(ward) {
    const mayChange = ward.may_write && !isClosed(ward);
    shownCase = ward.bed?.case;
    end.hidden = !mayChange;
    redraw(list, [ward.measurements, mayChange], () => {
      const rows = ward.measurements.toReversed().map((one) => {
        const when = clock(one.time, ward.now);
        const state = one.state === "active" && mayChange ? withdrawButton(one, when) : STATES[one.state];
        return [when, one.co.toFixed(1), one.source, state];
      });
      return table(["measured", "L/min", "from", "state"], rows, "None.");
    });
  }
  return { node, update };
}
