// What both live pages do: ask for updates, and show the feedback of a protocol.

import { clock, sleep } from "../common.js";

export async function get(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(2000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

// Each request waits for the last, so a slow browser skips updates and never falls behind.
export async function poll(address, milliseconds, show, lost) {
  for (;;) {
    const began = performance.now();
    const state = await get(address()).catch(() => null);
    if (!state) lost();
    else await show(state);
    const wait = state ? milliseconds - (performance.now() - began) : 500;
    await sleep(Math.max(wait, 0));
  }
}

export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function showFeedback(root, feedback) {
  const level = root.querySelector(".level");
  level.classList.toggle("idle", feedback?.level == null);
  level.classList.toggle("rewarded", Boolean(feedback?.rewarded));
  level.style.setProperty("--level", Math.min(Math.max(feedback?.level ?? 0, 0), 1));
  write(root.querySelector(".text"), feedback?.text ?? "");
  const left = feedback?.remaining;
  write(root.querySelector(".remaining"), left == null ? "" : `${clock(Math.ceil(left))} left`);
}
