// What every change that a person makes has in common.

import { CHANGED } from "./api.js";
import { el, setText } from "./dom.js";

export const isClosed = (ward) => !ward.bed || ward.bed.ended || ward.offline;

/** A question in the page. The browser's own would stop the numbers from being updated. */
export function question() {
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

/** Send a request, and say in `outcome` how it went. `done` makes words of the reply. */
export async function attempt(send, outcome, done, verb) {
  try {
    setText(outcome, done(await send()));
    dispatchEvent(new Event(CHANGED));
    return true;
  } catch (error) {
    const unanswered = error instanceof TypeError || error instanceof DOMException;
    setText(outcome, unanswered ? `No answer: it may not have been ${verb}.` : `Not ${verb}: ${error.message}.`);
    return false;
  }
}

/** It may have joined a series, so this says what now counts. */
export function stored({ measurement: { co, injections } }) {
  return `Stored ${+co.toFixed(2)} L/min${injections.length > 1 ? `, the mean of ${injections.join(", ")}` : ""}.`;
}
