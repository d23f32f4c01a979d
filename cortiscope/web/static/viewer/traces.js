// The traces: it asks for the page in view, and draws it. Other modules may draw over it.

import { element, find } from "../common.js";
import { get, request } from "./api.js";
import { activeScale, changeGain, montageRows, setDisplay, zoom } from "./display.js";
import { bindKeys } from "./keys.js";
import { goTo, setView, state, subscribe } from "./state.js";
import { axisName } from "./times.js";
import { drawLabels, drawLines, drawPaper, FONT, MARKS, rowTitle, scaleRows, stretchesOf, tile } from "./trace_drawing.js";
import { COLUMNS_IN_PIXEL } from "./trace_pixels.js";
import { watchPointer } from "./trace_pointer.js";

// Above the traces are a row for the annotations of the file, and one for the tags of events.
const TOP = 32, AXIS = 22, BARS = 92, GROUP_SPACE = 0.4;
const LEAST_ROW = 14, USUAL_ROW = 22;
const PATIENCE_MS = 1000, SETTLE_MS = 60;
const TAB = Math.random().toString(36).slice(2);

const root = find("#traces");
const [paper, lines, overlay] = [0, 1, 2].map(() => element("canvas"));
const thumb = element("div"), scrollbar = element("div", { className: "scrollbar", hidden: true }, thumb);
const plot = element("div", { className: "plot" }, paper, lines, overlay, scrollbar);
const legend = element("span", { className: "legend" }), output = element("span", { className: "read-out" });
root.append(plot, element("footer", { className: "minor" }, legend, output));

const overlays = [];
let page = null, stretches = [], faults = { key: null, found: [] };

// The page on the canvas: {start, seconds, left, right, top, bottom, x(time), time(x), rows, rowsOf(channel)}.
export const currentPage = () => page;

// `draw(context, page)` is in CSS pixels, and is clipped to the plot and the margin above it.
export function addOverlay(draw) {
  overlays.push(draw);
  redraw();
}

// Brings a stretch onto the page, or its onset if it is longer, and scrolls to its channel.
// The page keeps its length, since a reader knows waves by their shape at that speed.
export function reveal(onset, duration = 0, channel = null) {
  const { start, seconds } = state.view;
  if (onset < start || onset + duration > start + seconds) goTo(onset, duration);
  if (!state.display) return;
  const all = montageRows(), index = all.indexOf(rowsShowing(all, channel)[0]), { first, count } = rowRange();
  if (index >= 0 && (index < first || index >= first + count)) scrollBy(index - (count >> 1) - first);
}

// The rows of just that channel or pair or, if the montage has none, those with its electrodes.
function rowsShowing(all, channel) {
  if (!channel) return [];
  const plain = (name) => name.toUpperCase().replace(/^(EEG|POL) |[\s.]/g, "");
  const named = all.filter(({ name }) => plain(name) === plain(channel));
  if (named.length) return named;
  const recorded = state.layout.montages.recorded.rows;
  const electrodeOf = (text) => recorded.find(({ name, electrodes }) => [name, ...electrodes].map(plain).includes(plain(text)))?.electrodes[0];
  const halves = [...channel.matchAll(/-/g)].map(({ index }) => [channel.slice(0, index), channel.slice(index + 1)]);
  const wanted = [[channel], ...halves].map((names) => names.map(electrodeOf)).find((names) => names.every(Boolean)) ?? [];
  const sharing = all.filter(({ electrodes }) => electrodes.some((name) => wanted.includes(name)));
  const same = sharing.filter(({ electrodes }) => wanted.every((name) => electrodes.includes(name)));
  return same.length ? same : sharing;
}

function rowRange() {
  const total = montageRows().length, height = plot.clientHeight - TOP - AXIS;
  const fitting = total * LEAST_ROW <= height ? total : Math.max(Math.floor(height / USUAL_ROW), 1);
  const count = Math.min(state.display.count || fitting, total, state.layout.maxRows);
  return { first: Math.max(Math.min(state.display.first, total - count), 0), count, total };
}

function scrollBy(rows) {
  if (!state.display || !rows) return;
  const { first, count, total } = rowRange();
  setDisplay({ first: Math.max(Math.min(first + rows, total - count), 0) });
}

const nameWidths = new WeakMap();

function widestName(rows) {
  if (!nameWidths.has(rows)) {
    const pen = Object.assign(paper.getContext("2d"), { font: FONT });
    nameWidths.set(rows, Math.max(...rows.map((row) => pen.measureText(rowTitle(row)).width)));
  }
  return nameWidths.get(rows);
}

// Returns what the screen should show now, and the query that gives its values.
function wantedPage() {
  const { recording, display, layout, view, analysis } = state;
  const [width, height, ratio] = [plot.clientWidth, plot.clientHeight, devicePixelRatio];
  if (!display || width < 300 || height < TOP + AXIS + 20) return null;
  const all = montageRows(), { first, count, total } = rowRange();
  const left = Math.round(Math.min(Math.max(widestName(all) + 14, 64), 150) * ratio) / ratio;
  const pixels = Math.min(Math.floor((width - BARS - left) * ratio), 8192), right = left + pixels / ratio;
  const top = TOP, bottom = height - AXIS, start = view.start, seconds = Math.min(view.seconds, layout.maxSeconds);

  const shown = all.slice(first, first + count), places = [0];
  const breaks = shown.slice(1).map((row, index) => row.group !== shown[index].group);
  const spaced = breaks.filter(Boolean).length < Math.max(count / 3, 3);
  breaks.forEach((isBreak) => places.push(places.at(-1) + 1 + (spaced && isBreak ? GROUP_SPACE : 0)));
  const step = (bottom - top) / (places.at(-1) + 1 + 2 * GROUP_SPACE);
  const rows = shown.map((row, index) => {
    const rowTop = top + (places[index] + GROUP_SPACE) * step;
    return { ...row, top: rowTop, bottom: rowTop + step };
  });
  const { montage, high_pass, low_pass, notch } = display, columns = pixels * COLUMNS_IN_PIXEL;
  const query = { start, seconds, columns, montage, first, count, high_pass, low_pass, notch, analysis: analysis?.id, tab: TAB };
  const found = new Map();
  return {
    start, seconds, left, right, top, bottom, width, height, ratio, pixels, first, total, rows, query, recording,
    key: JSON.stringify([recording.id, query]), highPassed: high_pass > 0,
    x: (time) => left + ((time - start) / seconds) * (right - left),
    time: (x) => start + ((x - left) / (right - left)) * seconds,
    rowsOf(channel) {
      if (!found.has(channel)) found.set(channel, rowsShowing(all, channel).map((row) => rows[all.indexOf(row) - first]).filter(Boolean));
      return found.get(channel);
    },
  };
}

// One request runs at a time, and the next is for whatever is wanted by then. So a held key skips
// pages, and never queues them. Only a slow request is given up, or else none might ever finish.
function oneAtATime(work) {
  let running = null;
  return async function ask() {
    if (running) {
      running.again = true;
      const mine = running;
      mine.timer ??= setTimeout(() => mine.stop.abort(), Math.max(mine.began + PATIENCE_MS - performance.now(), 0));
      return;
    }
    running = { began: performance.now(), stop: new AbortController() };
    try {
      await work(running.stop.signal);
    } finally {
      const { again, timer } = running;
      clearTimeout(timer);
      running = null;
      if (again) ask();
    }
  };
}

let loaded = { key: null }, asked = null, settling = null;

const load = oneAtATime(async (signal) => {
  const wanted = wantedPage();
  if (!wanted) return;
  if (wanted.key !== loaded.key) {
    root.classList.add("waiting");
    asked = wanted.key;
    const response = await request(`recordings/${wanted.recording.id}/traces`, { query: wanted.query, signal })
      .then((reply) => reply.arrayBuffer())
      .finally(() => (asked = null));
    const length = new DataView(response).getUint32(0, true);
    const header = JSON.parse(new TextDecoder().decode(new Uint8Array(response, 4, length)));
    loaded = { key: wanted.key, header, values: new Float32Array(response, 4 + length) };
  }
  if (wanted.recording !== state.recording) return;
  const latest = wantedPage();
  show(latest?.key === wanted.key ? latest : wanted);
});

function refresh() {
  if (!asked || wantedPage()?.key !== asked) return load();
}

const faultsKey = ({ recording, query }) => [recording.id, query.montage, query.start, query.seconds].join();

// They come after the traces, and only for a page that is still in view.
const loadFaults = oneAtATime(async (signal) => {
  if (!page || faults.key === faultsKey(page) || page.key !== wantedPage()?.key) return;
  const key = faultsKey(page), { recording } = page, { start, seconds, montage, tab } = page.query;
  const found = await get(`recordings/${recording.id}/faults`, { start, seconds, montage, tab }, signal);
  const changed = found.length || faults.found.length;
  faults = { key, found, recording, montage };
  if (page && changed) drawMarks();
});

function prepared(canvas) {
  const [width, height] = [page.width, page.height].map((size) => Math.round(size * page.ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  Object.assign(canvas.style, { width: `${width / page.ratio}px`, height: `${height / page.ratio}px` });
  const pen = Object.assign(canvas.getContext("2d"), { font: FONT, textBaseline: "middle" });
  pen.setTransform(page.ratio, 0, 0, page.ratio, 0, 0);
  pen.clearRect(0, 0, page.width + 1, page.height + 1);
  return pen;
}

function show(wanted) {
  page = Object.assign(wanted, loaded.header);
  const { columns, count } = page.query;
  page.rows.forEach((row, index) => {
    row.lows = loaded.values.subarray(2 * index * columns, (2 * index + 1) * columns);
    row.highs = loaded.values.subarray((2 * index + 1) * columns, (2 * index + 2) * columns);
  });
  scaleRows(page, state.display);
  drawLines(prepared(lines), page);
  drawMarks();
  scrollbar.hidden = count >= page.total;
  Object.assign(thumb.style, { top: `${(100 * page.first) / page.total}%`, height: `${(100 * count) / page.total}%` });
  root.classList.remove("waiting");
  root.dataset.drawn = `${page.start} ${page.seconds}`;
  clearTimeout(settling);
  if (faults.key !== faultsKey(page)) settling = setTimeout(loadFaults, SETTLE_MS);
}

function drawMarks() {
  // Until this page's faults come, those of the last page are still true where the two overlap.
  const known = faults.recording?.id === page.recording.id && faults.montage === page.query.montage ? faults.found : [];
  stretches = stretchesOf(page, page.recording, known.filter(({ onset, stop }) => stop > page.start && onset < page.start + page.seconds));
  drawPaper(prepared(paper), page, page.recording, stretches, activeScale());
  drawOverlays();
  showLegend();
  showReadOut();
}

function showLegend() {
  const keys = [...new Set(stretches.map(({ kind }) => kind))].map((kind) => {
    const swatch = element("i");
    Object.assign(swatch.style, { backgroundImage: `url(${tile(kind).toDataURL()})`, borderColor: MARKS[kind].colour });
    return element("span", {}, swatch, MARKS[kind].title);
  });
  const facts = [
    axisName(page.recording),
    page.rows.length < page.total && `Channels ${page.first + 1}–${page.first + page.rows.length} of ${page.total}`,
  ];
  legend.replaceChildren(...facts.filter(Boolean).map((text) => element("span", {}, text)), ...keys);
}

function drawOverlays() {
  if (!page) return;
  const pen = prepared(overlay);
  pen.save();
  pen.beginPath();
  pen.rect(page.left, 0, page.right - page.left, page.bottom);
  pen.clip();
  for (const draw of [() => drawLabels(pen, page, stretches, state.window), ...overlays]) {
    pen.save();
    try {
      draw(pen, page);
    } catch (error) {
      reportError(error);
    }
    pen.restore();
  }
  pen.restore();
}

let frame = null;

// Draws the overlays again.
export function redraw() {
  frame ??= requestAnimationFrame(() => ((frame = null), drawOverlays()));
}

const showReadOut = watchPointer(overlay, output, { page: currentPage, stretches: () => stretches, redraw, scrollBy });

scrollbar.onpointerdown = scrollbar.onpointermove = (event) => {
  if (event.type === "pointerdown") scrollbar.setPointerCapture(event.pointerId);
  if (!scrollbar.hasPointerCapture(event.pointerId)) return;
  const box = scrollbar.getBoundingClientRect(), { first, count, total } = rowRange();
  scrollBy(Math.round(((event.clientY - box.top) / box.height) * total - count / 2) - first);
};

subscribe("recording", () => {
  // One patient's traces must never stand under another's name.
  page = null;
  delete root.dataset.drawn;
  legend.replaceChildren();
  for (const canvas of [paper, lines, overlay]) canvas.width = 0;
});
subscribe(["view", "display", "analysis"], refresh);
subscribe(["events", "selected", "window"], redraw);
new ResizeObserver(refresh).observe(plot);
(function watchRatio() {
  matchMedia(`(resolution: ${devicePixelRatio}dppx)`).addEventListener("change", () => (watchRatio(), refresh()), { once: true });
})();

const move = (seconds) => setView({ start: state.view.start + seconds });
const second = () => Math.min(1, state.view.seconds / 5);
bindKeys("Traces", ["ArrowRight", "PageDown"], "Next page", () => move(state.view.seconds));
bindKeys("Traces", ["ArrowLeft", "PageUp"], "Previous page", () => move(-state.view.seconds));
bindKeys("Traces", "Shift+ArrowRight", "A second later", () => move(second()));
bindKeys("Traces", "Shift+ArrowLeft", "A second earlier", () => move(-second()));
bindKeys("Traces", "Home", "First page", () => setView({ start: 0 }));
bindKeys("Traces", "End", "Last page", () => setView({ start: Infinity }));
bindKeys("Traces", ["+", "="], "Zoom in (or turn the wheel)", () => zoom(1));
bindKeys("Traces", "-", "Zoom out", () => zoom(-1));
bindKeys("Traces", "ArrowUp", "Larger traces", () => changeGain(1));
bindKeys("Traces", "ArrowDown", "Smaller traces", () => changeGain(-1));
bindKeys("Traces", "Shift+ArrowDown", "Next channels", () => page && scrollBy(page.rows.length));
bindKeys("Traces", "Shift+ArrowUp", "Previous channels", () => page && scrollBy(-page.rows.length));
