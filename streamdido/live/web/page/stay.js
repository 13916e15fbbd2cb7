// A patient's CO measurements, and what people can put right: those, and who is in the bed.

import { attempt, isClosed, question, stored } from "./actions.js";
import { post, remove } from "./api.js";
import { el, quiet, redraw, setText } from "./dom.js";
import { HELD_BACK, bedName, clock, reasonOf } from "./words.js";

const STATES = { active: "In use", withdrawn: "Withdrawn", replaced: "Replaced" };
const END = "End this stay? The bed's next data starts a new one, which needs a new CO measurement.";
const RESUME = "Is this the same patient as before? Their earlier CO then counts again. The monitor may still carry the id of a patient who has left, so check at the bed.";

export function stayCard(name) {
  const [list, outcome, confirmation] = [el("div"), el("p", { "aria-live": "polite" }), question()];
  let shownCase = null;

  /** The stay is the one that was shown when the question was asked. */
  function action(attributes, label, act) {
    const button = el("button", { type: "button", class: "plain", ...attributes }, label);
    button.addEventListener("click", () => {
      setText(outcome, "");
      act({ bed: name, case: shownCase });
    });
    return button;
  }

  const end = action({ hidden: "" }, "End this stay", async (stay) => {
    if (await confirmation.ask(END, "Yes, end the stay")) attempt(() => post("v1/stays/end", stay), outcome, () => "The stay has ended.", "ended");
  });
  const resume = action({ hidden: "", class: "" }, "Resume the earlier stay", async (stay) => {
    if (await confirmation.ask(RESUME, "Yes, the same patient")) attempt(() => post("v1/stays/resume", stay), outcome, () => "The stay is resumed.", "resumed");
  });

  const withdrawButton = ({ id }, what) =>
    action({ "aria-label": `Withdraw ${what}` }, "Withdraw", () => attempt(() => remove(`v1/measurements/${id}`), outcome, () => `Withdrew ${what}.`, "withdrawn"));

  const enterButton = ({ time, injections, reason }, what) =>
    action({ "aria-label": `Enter ${what}` }, "Enter", async (stay) => {
      if (!(await confirmation.ask(`${what}. ${HELD_BACK[reason].check}`, "Yes, it is this patient's"))) return;
      attempt(() => post("v1/bolus", { ...stay, time, co: injections }), outcome, stored, "stored");
    });

  function item(one, ward) {
    const what = `${one.co.toFixed(1)} L/min at ${clock(one.time, ward.now)}`;
    const facts = [one.source === "entered" ? "Entered by hand" : `From the track ${one.source}`, one.bed !== name && ` in ${bedName(one.bed)}`];
    if (one.injections.length > 1) facts.push(`, the mean of ${one.injections.map((co) => +co.toFixed(2)).join(", ")}`);
    let [state, button] = [STATES[one.state], one.state === "active" && ward.may_write && !ward.offline && withdrawButton(one, what)];
    if (one.state === "held_back") {
      const isEntered = ward.measurements.some(({ source, state, time }) => source === "entered" && state === "active" && time === one.time);
      state = `Held back: ${HELD_BACK[one.reason]?.why ?? reasonOf(one.reason)}${isEntered ? ". Since entered by hand" : ""}`;
      button = !isEntered && mayEnter(one, ward) && enterButton(one, what);
    } else if (one.state === "active" && !one.used) {
      state = one.window === null ? "Counts when its window closes" : "Not used: its window has a CO from a better source";
    }
    return el("li", { class: one.state }, el("div", {}, el("p", {}, what), quiet([...facts, `. ${state}.`])), button);
  }

  function update(ward) {
    const mayChange = ward.may_write && !isClosed(ward);
    shownCase = ward.bed?.case;
    end.hidden = !mayChange;
    resume.hidden = !(mayChange && ward.may_resume);
    const enterable = ward.measurements.map((one) => mayEnter(one, ward));
    redraw(list, [ward.measurements, ward.may_write, ward.offline, enterable], () => {
      const items = ward.measurements.toReversed().map((one) => item(one, ward));
      return items.length ? el("ul", { class: "measurements" }, items) : quiet("None.");
    });
  }

  const heading = el("div", { class: "heading" }, el("h2", {}, "CO measurements"), end);
  return { node: el("section", { class: "card" }, heading, resume, confirmation.node, list, outcome), update };
}

/** Where the service would refuse it for certain, there is no button. */
function mayEnter({ reason, time }, ward) {
  return Boolean(HELD_BACK[reason]?.check) && ward.may_write && !isClosed(ward) && time > ward.bed.time - ward.late_co;
}
