// Draws a page: its grid, the marked stretches, the traces, their names and their scale bars.

import { ACCENT, element, INK, MUTED } from "../common.js";
import { amount, sensitivityOf } from "./display.js";
import { timeLabel } from "./times.js";
import { paintLines } from "./trace_pixels.js";

export const FONT = "12px system-ui, sans-serif";
const NOTE = "#6b3fa0";
const SIDES = { left: [0, 70, 150], right: [165, 45, 10], "": [28, 37, 48] };
const BODY = [0, 100, 75], BAD = [150, 157, 165];
const TICKS = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 1800];
const BAND = 15;

// Each kind of stretch has a pattern of its own, and its name is written on it.
export const MARKS = {
  gap: { title: "Gap", colour: "#6b7683", strokes: [[0, 8, 8, 0]] },
  fault: { title: "Faulty signal", colour: "#c2410c", strokes: [[0, 8, 8, 0], [0, 0, 8, 8]] },
  repaired: { title: "Repaired", colour: ACCENT, strokes: [[3, 4, 5, 4], [4, 3, 4, 5]] },
  unfamiliar: { title: "Unfamiliar", colour: "#946200", strokes: [[0, 0, 8, 8]] },
  unscored: { title: "No prediction", colour: MUTED, strokes: [[4.5, 0, 4.5, 8]] },
};

export function tile(kind) {
  const canvas = element("canvas", { width: 16, height: 16 });
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  pen.fillStyle = `${MARKS[kind].colour}12`;
  pen.fillRect(0, 0, 8, 8);
  pen.strokeStyle = `${MARKS[kind].colour}${kind === "fault" ? 48 : 70}`;
  for (const [x, y, ...end] of MARKS[kind].strokes) pen.moveTo(x, y), pen.lineTo(...end);
  pen.stroke();
  return canvas;
}

// Returns the page's marked stretches, as {kind, label, onset, stop, top, bottom}.
export function stretchesOf(page, recording, faults) {
  const whole = { top: page.top, bottom: page.bottom };
  const gaps = recording.gaps
    .filter(([onset, duration]) => onset <= page.start + page.seconds && onset + duration >= page.start)
    .map(([onset, duration]) => ({
      kind: "gap", label: duration ? `Gap of ${amount(duration, "s")}` : "Break", onset, stop: onset + duration, ...whole,
    }));
  const marked = page.annotations
    .filter(({ bad }) => bad)
    .map(({ onset, duration }) => ({ kind: "fault", label: "marked bad", onset, stop: onset + duration, ...whole }));
  const kindOf = (name) => (["repaired", "unfamiliar"].includes(name) ? name : "unscored");
  const qualities = page.qualities.map(({ name, onset, stop }) => {
    const kind = kindOf(name), label = kind === "unscored" ? `No prediction: ${name}` : MARKS[kind].title;
    return { kind, label, onset, stop, top: page.bottom - BAND, bottom: page.bottom };
  });
  const onRows = faults.flatMap(({ row, name, onset, stop }) => {
    const { top, bottom } = page.rows[row - page.first] ?? {};
    return top === undefined ? [] : [{ kind: "fault", label: name, onset, stop, top, bottom }];
  });
  return [...gaps, ...marked, ...qualities, ...onRows];
}

// Gives each row the `offset` that is drawn at its middle, and its `gain` in pixels for each unit.
export function scaleRows(page, display) {
  for (const row of page.rows) {
    const height = row.bottom - row.top;
    if (row.scale) {
      row.bar = Math.min(height, Math.max(60, height / 4));
      row.span = sensitivityOf(row.scale);
      row.offset = page.highPassed ? 0 : median(row);
    } else {
      const low = row.lows.reduce((least, value) => (value < least ? value : least), Infinity);
      const high = row.highs.reduce((most, value) => (value > most ? value : most), -Infinity);
      Object.assign(row, { bar: 0.8 * height, span: Math.max(high - low, 0), offset: (low + high) / 2 });
    }
    // An ECG is read with its R wave up, whichever way the EEG is.
    const inverted = display.negativeUp && row.unit === "µV" && row.scale && row.scale !== "ECG";
    row.gain = ((inverted ? -1 : 1) * row.bar) / (row.span || 1);
  }
}

function median({ lows, highs }) {
  const step = Math.ceil(lows.length / 200), values = [];
  for (let i = 0; i < lows.length; i += step) if (!isNaN(lows[i])) values.push((lows[i] + highs[i]) / 2);
  return values.sort((a, b) => a - b)[values.length >> 1] ?? 0;
}

const colourOf = (row) => (row.bad ? BAD : ["ECG", "EOG", "EMG"].includes(row.scale) ? BODY : SIDES[row.side]);

// A peak may cross the whole page. A trace that blackens it is kept near its row.
function reachOf({ lows, highs, gain, top, bottom }) {
  let ink = 0;
  for (let i = 0; i < lows.length; i++) ink += highs[i] - lows[i] || 0;
  return Math.abs(ink * gain) / lows.length > 2 * (bottom - top) ? 3 * (bottom - top) : Infinity;
}

let image = null;

export function drawLines(pen, page) {
  const { ratio } = page, top = Math.round(page.top * ratio);
  const [width, height] = [page.pixels, Math.round(page.bottom * ratio) - top];
  if (image?.width !== width || image.height !== height) image = new ImageData(width, height);
  const lines = page.rows.map((row) => ({
    lows: row.lows, highs: row.highs, offset: row.offset, gain: row.gain * ratio, colour: colourOf(row),
    middle: Math.floor(((row.top + row.bottom) / 2) * ratio) - top + 0.5,
    reach: reachOf(row) * ratio,
  }));
  paintLines(image, lines, Math.max(1, 0.8 * ratio));
  pen.putImageData(image, Math.round(page.left * ratio), top);
}

// Under the traces: the grid, the patterns, and all that stands in the margins.
export function drawPaper(pen, page, recording, stretches, active) {
  const patterns = {};
  for (const { kind, onset, stop, top, bottom } of stretches) {
    const [left, right] = edges(page, onset, stop);
    if (!patterns[kind]) (patterns[kind] = pen.createPattern(tile(kind), "repeat")).setTransform(new DOMMatrix().scale(0.5));
    pen.fillStyle = patterns[kind];
    pen.fillRect(left, top, right - left, bottom - top);
    pen.fillStyle = MARKS[kind].colour;
    for (const time of [onset, stop]) upright(pen, page, page.x(time), top, bottom);
    if (kind === "gap" || kind === "fault") continue;
    pen.fillStyle = `${MARKS[kind].colour}10`;
    pen.fillRect(left, page.top, right - left, top - page.top);
  }
  drawGrid(pen, page, recording);
  drawAnnotations(pen, page);
  drawNames(pen, page);
  drawScaleBars(pen, page, active);
}

// Over the traces: the names of the stretches, and the window whose prediction is explained.
export function drawLabels(pen, page, stretches, window) {
  pen.textAlign = "left";
  for (const { kind, label, onset, stop, top, bottom } of stretches) {
    const [left, right] = edges(page, onset, stop), width = pen.measureText(label).width + 6;
    if (bottom - top < 10 || (right - left < width && stretches.length > 12)) continue;
    const x = Math.min(right - left < width ? right + 1 : left + 2, page.right - width);
    pen.fillStyle = "#ffffffe6";
    pen.fillRect(x, top + 1, width, 13);
    pen.fillStyle = MARKS[kind].colour;
    pen.fillText(label, x + 3, top + 8);
  }
  if (!window) return;
  const [left, right] = [page.x(window.onset), page.x(window.onset + window.duration)];
  pen.fillStyle = ACCENT;
  pen.fillRect(left, page.top, right - left, 2);
  for (const x of [left, right - 2]) pen.fillRect(x, page.top, 2, 9);
}

function edges(page, onset, stop) {
  const left = Math.max(page.x(onset), page.left);
  return [left, Math.max(Math.min(page.x(stop), page.right), left + 1)];
}

// A line of whole pixels of the screen, if it is on the page.
function upright(pen, page, x, top, bottom) {
  if (x < page.left - 0.5 || x > page.right + 0.5) return;
  pen.fillRect(Math.round(x * page.ratio) / page.ratio, top, Math.floor(Math.max(page.ratio, 1)) / page.ratio, bottom - top);
}

function drawGrid(pen, page, recording) {
  const perSecond = (page.right - page.left) / page.seconds;
  const stepOf = (pixels, choices) => choices.find((step) => step * perSecond >= pixels) ?? choices.at(-1);
  const ticks = page.seconds >= 4 ? TICKS.filter((step) => step >= 1) : TICKS;
  const labelled = stepOf(page.seconds < 4 ? 110 : 75, ticks);
  const major = stepOf(page.seconds < 4 ? 110 : 22, ticks.filter((step) => Math.round((labelled / step) * 1e3) % 1e3 === 0));
  // The lines fall on the clock's whole seconds, also if the file began between two.
  const clock = recording.clock ?? 0;
  function* times(step) {
    for (let n = Math.ceil((clock + page.start) / step - 1e-6); n * step - clock <= page.start + page.seconds + 1e-6; n++) yield n * step - clock;
  }
  pen.fillStyle = "#1c25300d";
  if (major * perSecond >= 70) for (const time of times(major / 5)) upright(pen, page, page.x(time), page.top, page.bottom);
  pen.fillStyle = "#1c253026";
  for (const time of times(major)) upright(pen, page, page.x(time), page.top, page.bottom);
  for (const y of [page.top - 1, page.bottom]) pen.fillRect(page.left, y, page.right - page.left, 1);
  pen.fillStyle = MUTED;
  pen.textAlign = "center";
  for (const time of times(labelled)) {
    upright(pen, page, page.x(time), page.bottom, page.bottom + 4);
    pen.fillText(timeLabel(recording, time, labelled >= 1 ? 0 : labelled >= 0.1 ? 1 : 2), page.x(time), page.bottom + 12);
  }
}

function drawAnnotations(pen, page) {
  pen.textAlign = "left";
  // Those that begin at one place share a label.
  const labels = [];
  for (const { onset, duration, label } of page.annotations) {
    const [left, right] = edges(page, onset, onset + duration);
    pen.fillStyle = `${NOTE}80`;
    upright(pen, page, page.x(onset), 2, page.annotations.length > 60 ? page.top : page.bottom);
    if (duration) pen.fillRect(left, page.top - 4, right - left, 3);
    if (labels.length && left - labels.at(-1).left < 3) labels.at(-1).texts.add(label);
    else labels.push({ left, texts: new Set([label]) });
  }
  pen.fillStyle = NOTE;
  labels.forEach(({ left, texts }, index) => {
    const room = (labels[index + 1]?.left ?? page.width) - left - 6;
    if (room > 12) pen.fillText(shortened(pen, [...texts].join(" · "), room), left + 4, 9);
  });
}

function shortened(pen, text, room) {
  const width = pen.measureText(text).width;
  return width <= room ? text : `${text.slice(0, Math.max(Math.floor((text.length * room) / width) - 2, 1))}…`;
}

export const rowTitle = (row) => (row.bad ? `${row.name} (bad)` : row.name);

function drawNames(pen, page) {
  pen.textAlign = "right";
  let free = 0;
  for (const row of page.rows) {
    const middle = (row.top + row.bottom) / 2;
    if (middle < free) continue;
    free = middle + 11;
    pen.fillStyle = row.bad ? MUTED : `rgb(${colourOf(row)})`;
    pen.fillText(shortened(pen, rowTitle(row), page.left - 9), page.left - 7, middle);
  }
}

// One stands beside the last of each run of rows with one scale, with the sign that is up.
function drawScaleBars(pen, page, active) {
  pen.textAlign = "left";
  let free = Infinity;
  const drawn = new Set();
  for (const [index, row] of [...page.rows.entries()].reverse()) {
    const middle = (row.top + row.bottom) / 2, x = page.right + 8;
    const interleaved = drawn.has(row.scale) && page.rows.slice(index + 1, index + 6).some(({ scale }) => scale === row.scale);
    if (middle > free || (row.scale && interleaved) || isNaN(row.offset)) continue;
    free = middle - 11;
    drawn.add(row.scale);
    pen.fillStyle = row.scale === active ? INK : MUTED;
    if (row.span) {
      pen.fillRect(x, middle - row.bar / 2 + 0.5, 2, row.bar - 1);
      for (const end of [-1, 1]) pen.fillRect(x - 2, middle + (end * row.bar) / 2 - 0.5, 6, 1);
    }
    const text = row.span ? amount(row.span, row.unit) : `= ${amount(row.offset, row.unit)}`;
    pen.fillText(row.scale ? `${text} ${row.gain < 0 ? "−" : "+"}↑` : text, x + 7, middle, page.width - x - 19);
  }
}
