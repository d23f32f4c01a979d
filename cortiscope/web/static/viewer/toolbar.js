// The controls of the traces.

import { element, find } from "../common.js";
import { button, minor, offer } from "./controls.js";
import { say } from "./dialogs.js";
import {
  activeScale, amount, CUTOFFS, isPossible, montageRows, PAGES, sensitivityChoices, sensitivityOf, setDisplay, setSensitivity, zoomTo,
} from "./display.js";
import { setView, state, subscribe } from "./state.js";
import { timeLabel, typedTime } from "./times.js";

const FILTERS = { high_pass: "High-pass", low_pass: "Low-pass", notch: "Notch" };
const COUNTS = [1, 2, 4, 8, 16, 24, 32, 48, 64, 128, 256];

const select = (id, ariaLabel, choose) => element("select", { id, ariaLabel, onchange: ({ target }) => choose(target.value) });
const labelled = (text, ...controls) => element("div", { className: "control" }, minor(text, "span"), element("div", {}, ...controls));

function turner(sign, title, pages) {
  return button(sign, () => setView({ start: state.view.start + pages * state.view.seconds }), { title, ariaLabel: title });
}

const time = element("input", { id: "time", ariaLabel: "Go to a time", autocomplete: "off", title: "Type a time as the axis shows it, or in seconds from the start" });
const seconds = select("seconds", "Page", (value) => zoomTo(+value));
const montage = select("montage", "Montage", (value) => setDisplay({ montage: value, first: 0 }));
const scale = select("scale", "Channels whose sensitivity is set", (value) => setDisplay({ scale: value }));
const sensitivity = select("sensitivity", "Sensitivity", (value) => setSensitivity(+value));
const polarity = select("polarity", "Polarity", (value) => setDisplay({ negativeUp: value === "negative" }));
const count = select("count", "Channels on screen", (value) => setDisplay({ count: +value }));
const filters = Object.entries(FILTERS).map(([name, title]) => select(name, title, (value) => setDisplay({ [name]: +value })));

find("#toolbar").append(
  labelled("Go to", turner("‹", "Previous page", -1), time, turner("›", "Next page", 1)),
  labelled("Page", seconds),
  labelled("Montage", montage),
  labelled("Sensitivity", scale, sensitivity),
  labelled("Up is", polarity),
  ...filters.map((control) => labelled(FILTERS[control.id], control)),
  labelled("Channels", count),
);

function showTime() {
  if (document.activeElement !== time) time.value = timeLabel(state.recording, state.view.start);
}

time.onfocus = () => time.select();
time.onblur = showTime;
time.onkeydown = ({ key }) => {
  const { recording, view } = state;
  if (key === "Escape") time.blur();
  if (key !== "Enter") return;
  const start = typedTime(recording, time.value, view.start);
  if (start === null) {
    const span = `${timeLabel(recording, 0)} to ${timeLabel(recording, recording.duration)}`;
    return say(`“${time.value}” is not a time in this recording. Type one from ${span}, or the seconds since its start.`, { error: true });
  }
  setView({ start });
  time.blur();
};

subscribe(["recording", "view"], ({ recording, view }) => {
  showTime();
  const lengths = [...new Set([...PAGES.filter((one) => one <= Math.max(recording.duration, 30)), view.seconds])];
  const text = (one) => (one < 60 ? `${+one.toPrecision(2)} s` : `${+(one / 60).toPrecision(2)} min`);
  offer(seconds, lengths.sort((a, b) => a - b).map((one) => [one, text(one)]), view.seconds);
});

subscribe("display", ({ display, layout }) => {
  if (!display) return;
  const rows = montageRows(), active = activeScale();
  const montages = Object.entries(layout.montages);
  offer(montage, montages.map(([key, { title, reason }]) => [key, reason ? `${title} (${reason})` : title, Boolean(reason)]), display.montage);
  const scales = [...new Set(rows.map((row) => row.scale).filter(Boolean))];
  offer(scale, scales.map((name) => [name, name]), active);
  scale.hidden = scales.length < 2;
  sensitivity.disabled = !active;
  const unit = rows.find((row) => row.scale === active)?.unit;
  offer(sensitivity, active ? sensitivityChoices(active).map((value) => [value, amount(value, unit)]) : [], active && sensitivityOf(active));
  offer(polarity, [["positive", "Positive"], ["negative", "Negative"]], display.negativeUp ? "negative" : "positive");
  for (const control of filters) {
    const cutoffs = CUTOFFS[control.id].filter((cutoff) => isPossible(control.id, cutoff));
    // A high-pass above the low-pass would leave nothing to see.
    const crosses = (cutoff) => (control.id === "high_pass" ? display.low_pass && cutoff >= display.low_pass : control.id === "low_pass" && cutoff <= display.high_pass);
    offer(control, [[0, "Off"], ...cutoffs.map((cutoff) => [cutoff, `${cutoff} Hz`, Boolean(crosses(cutoff))])], display[control.id]);
  }
  const counts = COUNTS.filter((one) => one < rows.length).map((one) => [one, `${one}`]);
  offer(count, [[0, "Fit"], ...counts, [layout.maxRows, rows.length > layout.maxRows ? `${layout.maxRows}` : "All"]], display.count < rows.length ? display.count : layout.maxRows);
});
