// The table of keys, which also makes the help.

import { element, find } from "../common.js";
import { dialog } from "./dialogs.js";

const bindings = [];
const SIGNS = { ArrowLeft: "←", ArrowRight: "→", ArrowUp: "↑", ArrowDown: "↓", " ": "Space" };

// Keys are named as in KeyboardEvent.key: "a", "+", "PageUp", "Shift+ArrowLeft", "Ctrl+Shift+z".
// Ctrl stands for Command too. Shift is named only with letters and with keys that have a name.
export function bindKeys(group, keys, meaning, action) {
  bindings.push({ group, keys: [keys].flat(), meaning, action });
}

function nameOf({ key, ctrlKey, metaKey, altKey, shiftKey }) {
  const sign = key.length === 1 && key !== " " && key.toLowerCase() === key.toUpperCase();
  const held = [(ctrlKey || metaKey) && "Ctrl", altKey && "Alt", shiftKey && !sign && "Shift"];
  return [...held.filter(Boolean), key.length === 1 ? key.toLowerCase() : key].join("+");
}

function shown(key) {
  const [, held, last] = key.match(/^((?:\w+\+)*)(.+)$/);
  return element("kbd", {}, held + (SIGNS[last] ?? (last.length === 1 ? last.toUpperCase() : last)));
}

function row({ keys, meaning }) {
  const signs = keys.length > 4 ? [shown(keys[0]), " to", shown(keys.at(-1))] : keys.map(shown);
  return element("p", {}, element("span", {}, meaning), element("span", {}, ...signs));
}

export function showKeys() {
  // The short general group fills the room below the first, in the left column.
  const [first, ...others] = new Set(bindings.map(({ group }) => group));
  const groups = [...new Set([first, "General", ...others])].map((name) => {
    const rows = bindings.filter(({ group }) => group === name).map(row);
    return element("section", {}, element("h2", {}, name), ...rows);
  });
  return dialog("Keys", [element("div", { className: "keys" }, ...groups)], { wide: true });
}

// A list that was opened with the mouse keeps the focus once it has closed. The arrow keys must
// then turn pages again, and not change its choice.
let clicked = null;
addEventListener("pointerdown", ({ target }) => (clicked = target.closest?.("select") ?? null), true);
addEventListener("focusin", ({ target }) => target === clicked || (clicked = null));
const isOpen = (list) => CSS.supports("selector(:open)") && list.matches(":open");

addEventListener("keydown", (event) => {
  const { target } = event;
  const typing = target === clicked ? isOpen(target) : target === document.activeElement && target.matches("input:not([type=checkbox], [type=radio]), select, textarea");
  if (!event.key || typing || event.defaultPrevented || find("dialog[open]")) return;
  const binding = bindings.find(({ keys }) => keys.includes(nameOf(event)));
  if (!binding) return;
  event.preventDefault();
  if (target === clicked) target.blur();
  binding.action(event);
});
