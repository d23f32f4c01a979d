// What the viewer and the live page share. Names come from users and devices, so they are only ever set as text.

// The colours of base.css, for canvases.
export const INK = "#1c2530", MUTED = "#55616e", GROUND = "#f4f6f8", ACCENT = "#0b62a4";

export const find = (selector) => document.querySelector(selector);
export const sleep = (milliseconds) => new Promise((go) => setTimeout(go, milliseconds));

// Children that are strings become text. Those that are null, false or "" are left out.
export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export const number = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share) => (share > 0.99 ? ">99%" : share < 0.01 ? "<1%" : `${Math.round(100 * share)}%`);
export const rounded = (value) => String(+value.toPrecision(3)).replace("-", "−");

export function clock(seconds) {
  const two = (value) => String(Math.floor(value)).padStart(2, "0");
  const hours = seconds >= 3600 ? `${Math.floor(seconds / 3600)}:` : "";
  return `${hours}${two((seconds / 60) % 60)}:${two(seconds % 60)}`;
}
