// The small pieces that several parts of the viewer build their controls from.

import { element } from "../common.js";

export const baseName = (path) => path.split(/[\\/]/).filter(Boolean).at(-1) ?? "";

// Unlike a plain button, it submits no dialog.
export const button = (label, onclick, properties = {}) => element("button", { type: "button", onclick, ...properties }, label);
export const minor = (text, tag = "p") => element(tag, { className: "minor" }, text);
export const note = (text, isBad = false) => element("p", { className: isBad ? "note bad" : "note" }, text);
export const select = (properties, choices = []) => element("select", properties, ...optionsOf(choices));

// `rows` are [name, text].
export function factList(rows, properties = {}) {
  return element("dl", properties, ...rows.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
}

// Each choice is a value, or [value, text, disabled].
function optionsOf(choices) {
  return choices.map((choice) => {
    const [value, text = value, disabled = false] = [choice].flat();
    return element("option", { value, disabled }, text);
  });
}

// The choices of a list are replaced only if they differ, or an open list would close.
export function offer(list, choices, value) {
  const key = JSON.stringify(choices);
  if (list.dataset.choices !== key) list.replaceChildren(...optionsOf(choices));
  list.dataset.choices = key;
  list.value = value;
}

// Returns what `action` does with the browser's storage, or null if the browser forbids that.
export function withStorage(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
