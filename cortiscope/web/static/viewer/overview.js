// The overview of the whole recording: its heat map, the shown analysis and the events, on one time axis.

import { element, find, MUTED, sleep } from "../common.js";
import { get } from "./api.js";
import { offer, select } from "./controls.js";
import { courseLanes, eventLanes, heatLane } from "./overview_lanes.js";
import { goTo, state, subscribe } from "./state.js";
import { axisName, timeLabel } from "./times.js";

const LEFT = 150, RIGHT = 92, TOP = 4, SPACE = 2, AXIS = 15, TICK_PIXELS = 80;
const TICK_SECONDS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400];
const QUIET_MS = 300;

const root = find("#overview");
const ALL_CHANNELS = ["", "All channels"];
const kind = select({ name: "kind", ariaLabel: "Heat map" }, [["spectrogram", "Spectrogram"], ["bafs", "BAFs"]]);
const channel = select({ name: "channel", ariaLabel: "Channel of the heat map" });
const canvas = element("canvas"), caption = element("p", { className: "caption" });
const [marker, cursor, tip] = ["marker", "cursor", "tip"].map((className) => element("div", { className, hidden: true }));
const plot = element("div", { className: "plot" }, caption, marker, cursor);
root.append(canvas, plot, element("div", { className: "choices" }, kind, channel), tip);
Object.assign(plot.style, { left: `${LEFT}px`, right: `${RIGHT}px` });

let axis = null, lanes = [], map = null, course = null, ofEvents = null, failure = "";
let lastTurn = 0;
const running = { map: new AbortController(), course: new AbortController() };

// Gives up the last request of this kind, and returns the signal for the next.
function restart(name) {
  running[name].abort();
  return (running[name] = new AbortController()).signal;
}

// Waits until the traces are drawn and no page is being turned, and while the tab is hidden.
async function quiet(signal) {
  const traces = find("#traces");
  const busy = () => document.hidden || !traces.dataset.drawn || performance.now() - lastTurn < QUIET_MS;
  while (busy() && !signal.aborted) await sleep(50);
  signal.throwIfAborted();
}

// The server reads on only when it is asked, so this loop is all the work that there is.
async function fillHeatMap() {
  const signal = restart("map"), { recording, analysis } = state;
  const query = { kind: kind.value, channel: channel.value, analysis: kind.value === "bafs" ? analysis?.id : null };
  map = null;
  failure = "";
  draw();
  try {
    await quiet(signal);
    while (!map?.done) {
      const reply = await get(`recordings/${recording.id}/heat-map`, query, signal);
      await quiet(signal);
      if (!map) offer(channel, [ALL_CHANNELS, ...reply.channels], reply.channel);
      map = { ...reply, shades: atob(reply.shades) };
      draw();
    }
  } catch (error) {
    if (signal.aborted) return;
    failure = error.message;
    draw();
  }
}

async function loadCourse() {
  const signal = restart("course"), { recording, analysis } = state;
  await quiet(signal);
  const reply = await get(`recordings/${recording.id}/course`, { analysis: analysis?.id, size: axis.width }, signal);
  signal.throwIfAborted();
  course = reply;
  draw();
}

function draw() {
  const { recording, events } = state, ratio = devicePixelRatio;
  if (!recording) return;
  const { duration } = recording, width = Math.max(root.clientWidth - LEFT - RIGHT, 50);
  axis = { width, duration, x: (time) => (time / duration) * width, time: (x) => (x / width) * duration };
  if (ofEvents?.events !== events || ofEvents.width !== width) ofEvents = { events, width, lanes: eventLanes(axis, events) };
  const heat = heatLane(axis, map, recording.gaps, Math.round(Math.min(Math.max(innerHeight * 0.08, 54), 120)));
  lanes = [heat, ...courseLanes(axis, course), ...ofEvents.lanes];
  const bottom = lanes.reduce((top, lane) => (lane.top = top) + lane.height + SPACE, TOP) - SPACE;
  Object.assign(canvas, { width: Math.round(root.clientWidth * ratio), height: Math.round((bottom + AXIS) * ratio) });
  canvas.style.height = `${bottom + AXIS}px`;
  const pen = canvas.getContext("2d");
  for (const lane of [...lanes, { top: bottom, draw: drawTimeAxis }]) {
    pen.setTransform(ratio, 0, 0, ratio, Math.round(LEFT * ratio), Math.round(lane.top * ratio));
    lane.draw(Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle" }));
  }
  const progress = map && !map.done ? ` (${Math.floor((100 * map.reached) / duration)}%)` : "";
  caption.textContent = failure || (map ? map.title + progress : "");
  root.dataset.filled = Boolean(map?.done);
  markView();
}

function drawTimeAxis(pen) {
  const { recording } = state, clock = recording.clock ?? 0;
  const step = TICK_SECONDS.find((seconds) => axis.x(seconds) >= TICK_PIXELS) ?? Math.ceil(axis.time(TICK_PIXELS) / 86400) * 86400;
  Object.assign(pen, { fillStyle: MUTED, textAlign: "center" });
  for (let tick = Math.ceil(clock / step); tick * step - clock <= axis.duration; tick++) {
    const time = tick * step - clock, label = timeLabel(recording, time, step < 1 ? 1 : 0);
    pen.fillRect(Math.round(axis.x(time)), 0, 1, 3);
    pen.fillText(step >= 60 && recording.clock != null ? label.slice(0, -3) : label, axis.x(time), 9.5);
  }
  pen.textAlign = "left";
  pen.fillText(axisName(recording), 10 - LEFT, 9.5);
}

function markView() {
  const { start, seconds } = state.view;
  marker.hidden = false;
  Object.assign(marker.style, { left: `${axis.x(start)}px`, width: `${axis.x(Math.min(seconds, axis.duration - start))}px` });
}

plot.onpointerdown = plot.onpointermove = (event) => {
  if (event.type === "pointerdown" && !event.button) plot.setPointerCapture(event.pointerId);
  const box = plot.getBoundingClientRect(), y = event.clientY - box.top;
  const x = Math.min(Math.max(event.clientX - box.left, 0), axis.width - 0.01);
  if (plot.hasPointerCapture(event.pointerId)) goTo(axis.time(x));
  const lane = lanes.find(({ top, height }) => y >= top && y < top + height + SPACE);
  const text = lane?.tooltip(x, Math.min(y - lane.top, lane.height));
  tip.textContent = [timeLabel(state.recording, axis.time(x), axis.time(1) < 0.1 ? 1 : 0), text].filter(Boolean).join("  ");
  tip.hidden = cursor.hidden = false;
  cursor.style.left = `${x}px`;
  tip.style.left = `${Math.max(Math.min(LEFT + x - tip.offsetWidth / 2, root.clientWidth - tip.offsetWidth - 4), 4)}px`;
};
plot.onpointerleave = () => (tip.hidden = cursor.hidden = true);
kind.onchange = channel.onchange = fillHeatMap;

subscribe(["recording", "analysis", "events"], (_, changed) => {
  const isNew = changed.includes("recording"), hasOtherAnalysis = isNew || changed.includes("analysis");
  if (isNew) {
    offer(channel, [ALL_CHANNELS], "");
    ofEvents = null;
  }
  if (hasOtherAnalysis) course = null;
  if (isNew || (hasOtherAnalysis && kind.value === "bafs")) fillHeatMap();
  else draw();
  if (hasOtherAnalysis) return loadCourse();
});
subscribe("view", () => {
  lastTurn = performance.now();
  if (axis) markView();
});
addEventListener("resize", draw);
// The overview is hidden until a recording opens, and its height follows from its own drawing.
let lastWidth = 0;
new ResizeObserver(() => {
  if (!state.recording || lastWidth === (lastWidth = root.clientWidth)) return;
  requestAnimationFrame(() => (draw(), loadCourse()));
}).observe(root);
