// Messages, dialogs and questions.

import { element, find } from "../common.js";
import { button, minor, select } from "./controls.js";

const MESSAGE_MILLISECONDS = 5000;

// If nobody catches it, its message is shown on the page.
export class ShownError extends Error {}

// The user gave up. If nobody catches it, nothing happens.
export class Cancelled extends Error {}

// An error stays until it is closed.
export function say(text, { error = false } = {}) {
  const messages = find("#messages");
  for (const old of [...messages.children]) {
    if (old.firstChild.textContent === text || !old.className) old.remove();
  }
  const close = button("×", () => message.remove(), { className: "quiet", ariaLabel: "Close" });
  const message = element("div", { className: error ? "error" : "" }, element("p", {}, text), close);
  messages.append(message);
  if (!error) setTimeout(close.onclick, MESSAGE_MILLISECONDS);
}

export function clearMessages() {
  find("#messages").replaceChildren();
}

// Shows `content`, a list of nodes. `buttons` maps values to labels, and the first is the default.
// The promise gives the value, or null if the dialog was dismissed. Its `close(value)` ends it.
export function dialog(title, content, { buttons = {}, dismiss = "Close", wide = false } = {}) {
  const box = element("dialog", { className: wide ? "wide" : "" });
  const choices = Object.entries(buttons).map(([value, label], index) =>
    element("button", { value, className: index ? "" : "primary" }, label),
  );
  const footer = element("footer", {}, ...choices, button(dismiss, () => box.close("")));
  box.append(element("form", { method: "dialog" }, element("h1", {}, title), ...content, footer));
  document.body.append(box);
  box.showModal();
  box.scrollTop = 0; // The focus may have gone to a button at the bottom.
  const closed = new Promise((resolve) => {
    box.onclose = () => {
      box.remove();
      resolve(box.returnValue || null);
    };
  });
  return Object.assign(closed, { close: (value = "") => box.close(value) });
}

// Returns an element for each warning, as `page_warnings` gave them.
export function warningList(warnings) {
  return warnings.map(({ text, gravity, details = [] }) => {
    const className = gravity === "grave" ? "note bad" : "note";
    if (!details.length) return element("p", { className }, text);
    const lines = details.map((line) => element("p", {}, line));
    return element("details", { className }, element("summary", {}, text), ...lines);
  });
}

// Further kinds of field, each a function from a field to an element that has a `value`.
export const fieldKinds = {};

function inputFor(field) {
  const { name, kind = "text", suggestion, choices = [], required = true } = field;
  if (fieldKinds[kind]) return fieldKinds[kind](field);
  if (kind === "checkbox") return element("input", { name, type: kind, checked: Boolean(suggestion) });
  if (kind !== "choice") {
    return element("input", { name, type: kind, step: "any", required, value: suggestion ?? "" });
  }
  return Object.assign(select({ name, required }, choices), { value: suggestion ?? "" });
}

// Asks for `fields`, as in questions.py. Returns `answers` with the new ones, or throws Cancelled.
export async function ask({ title, text = "", fields, accept = "Continue" }, answers = {}) {
  const inputs = fields.map(inputFor);
  const rows = fields.map(({ label, hint }, index) => {
    const below = hint && minor(hint, "span");
    return element("label", { className: "field" }, element("span", {}, label), inputs[index], below);
  });
  const options = { buttons: { accept }, dismiss: "Cancel" };
  const closed = dialog(title, [element("p", {}, text), ...rows], options);
  // Enter takes the suggestion. On a list it would only open that.
  if (inputs[0]?.matches("select") && inputs[0].value) inputs[0].form.querySelector(".primary").focus();
  if (!(await closed)) throw new Cancelled();
  answers = { ...answers };
  fields.forEach(({ name, kind }, index) => {
    const { value, checked } = inputs[index];
    const answer = kind === "checkbox" ? checked : value === "" ? null : kind === "number" ? +value : value;
    const [, outer, inner] = name.match(/^([^.]*)(?:\.(.*))?$/s);
    answers[outer] = inner === undefined ? answer : { ...answers[outer], [inner]: answer };
  });
  return answers;
}

function showUncaught(event, error) {
  if (error instanceof ShownError) say(error.message, { error: true });
  else if (!(error instanceof Cancelled || error?.name === "AbortError")) return;
  event.preventDefault();
}

addEventListener("unhandledrejection", (event) => showUncaught(event, event.reason));
addEventListener("error", (event) => showUncaught(event, event.error));
