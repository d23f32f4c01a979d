// How the traces are shown: `state.layout` is what the recording offers, and `state.display` what
// the user chose. The browser keeps those choices, for scalp, MEG and other signals apart.

import { get } from "./api.js";
import { withStorage } from "./controls.js";
import { setView, state, subscribe, update } from "./state.js";

export const PAGES = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 1800, 3600];
export const CUTOFFS = {
  high_pass: [0.1, 0.3, 0.5, 1, 1.6, 5, 10, 80, 250],
  low_pass: [15, 30, 35, 40, 70, 100, 250, 500],
  notch: [50, 60],
};
const STEPS = [1, 1.5, 2, 3, 5, 7];

const stored = (name) => withStorage(() => JSON.parse(localStorage.getItem(name))) ?? {};

// A notch may lie at the Nyquist frequency itself.
export function isPossible(name, cutoff, sfreq = state.layout.sfreq) {
  return name === "notch" ? cutoff <= sfreq / 2 : cutoff < sfreq / 2;
}

subscribe("recording", async ({ recording }) => {
  update({ layout: null, display: null });
  const layout = await get(`recordings/${recording.id}/montages`);
  if (recording !== state.recording) return;
  const scales = Object.keys(layout.sensitivities);
  const counts = scales.map((scale) => layout.montages.recorded.rows.filter((row) => row.scale === scale).length);
  const display = {
    montage: "recorded", high_pass: 0.5, low_pass: layout.signal === "scalp" ? 70 : 0, notch: 0,
    negativeUp: true, count: 0, first: 0, sensitivities: {}, scale: scales[counts.indexOf(Math.max(...counts))],
    ...stored(`display ${layout.signal}`), ...stored(`display ${recording.id}`),
  };
  if (!layout.montages[display.montage]?.rows.length) display.montage = "recorded";
  for (const name in CUTOFFS) if (!isPossible(name, display[name], layout.sfreq)) display[name] = 0;
  update({ layout, display });
});

// Gains and the place among the channels belong to one recording.
export function setDisplay(changes) {
  if (!state.display) return;
  update({ display: { ...state.display, ...changes } });
  for (const [key, value] of Object.entries(changes)) {
    const name = `display ${["sensitivities", "scale", "first"].includes(key) ? state.recording.id : state.layout.signal}`;
    withStorage(() => localStorage.setItem(name, JSON.stringify({ ...stored(name), [key]: value })));
  }
}

export const montageRows = () => state.layout.montages[state.display.montage].rows;

// The scale whose gain the keys change: the chosen one, if this montage has it.
export function activeScale() {
  const scales = montageRows().map((row) => row.scale).filter(Boolean);
  return scales.includes(state.display.scale) ? state.display.scale : scales[0];
}

// The round values from a hundredth of a scale's starting value to a hundred times that.
export function sensitivityChoices(scale) {
  const start = state.layout.sensitivities[scale], power = Math.floor(Math.log10(start));
  const values = [-2, -1, 0, 1, 2].flatMap((shift) => STEPS.map((step) => +`${step}e${power + shift}`));
  return values.filter((value) => value >= start / 100 && value <= start * 100);
}

// Ripples are some twenty times smaller than the whole signal, so their band has gains of its own.
const inRippleBand = () => state.display.high_pass >= 80;
const gainKey = (scale) => (inRippleBand() ? `${scale} ripples` : scale);

// What a scale's bar stands for.
export function sensitivityOf(scale) {
  const start = state.layout.sensitivities[scale];
  const usual = inRippleBand() ? sensitivityChoices(scale).findLast((value) => value <= start / 20) : start;
  return state.display.sensitivities[gainKey(scale)] ?? usual;
}

export function setSensitivity(value) {
  setDisplay({ sensitivities: { ...state.display.sensitivities, [gainKey(activeScale())]: value } });
}

function stepped(choices, value, direction) {
  const next = direction > 0 ? choices.find((one) => one > value * 1.001) : choices.findLast((one) => one < value / 1.001);
  return next ?? value;
}

export function changeGain(direction) {
  const scale = state.display && activeScale();
  if (scale) setSensitivity(stepped(sensitivityChoices(scale), sensitivityOf(scale), -direction));
}

// Sets the page's length, and keeps in place the time at `share` of its width.
export function zoomTo(seconds, share = 0) {
  if (!state.layout) return;
  seconds = Math.max(Math.min(seconds, state.layout.maxSeconds, Math.max(state.recording.duration, 30)), PAGES[0]);
  setView({ start: state.view.start + share * (state.view.seconds - seconds), seconds });
}

export const zoom = (direction) => zoomTo(stepped(PAGES, state.view.seconds, -direction), 0.5);

export function amount(value, unit) {
  const size = Math.abs(value);
  const digits = size >= 1e6 || (size && size < 0.01) ? value.toExponential(1) : +value.toFixed(size >= 100 ? 0 : size >= 1 ? 1 : 3);
  return `${digits} ${unit}`.trim().replace("-", "−");
}
