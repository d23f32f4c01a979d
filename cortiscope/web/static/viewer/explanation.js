// The explanation of one window: its prediction, and the effect of each channel and band on it.

import { ACCENT, element, find, INK, percent, rounded } from "../common.js";
import { get } from "./api.js";
import { minor, note } from "./controls.js";
import { classColour } from "./overview_lanes.js";
import { state, subscribe, update } from "./state.js";
import { timeLabel } from "./times.js";
import { onClick } from "./trace_pointer.js";
import { addOverlay } from "./traces.js";

const SHOWN_CHANNELS = 8, SHOWN_CLASSES = 6, PAUSE_MS = 150;
const FOR = ACCENT, AGAINST = "#d55e00";

const panel = find("#explanation");
let chosen = null; // the time that was clicked, or the middle of a window that another part chose
let output = ""; // the class or target that was chosen in place of the predicted one
let marked = null, shownKey = null, isAsking = false, timer = null;

// To as many decimals as the largest bar needs.
function signed(value, scale) {
  const digits = Math.abs(value).toFixed(Math.min(Math.max(1 - Math.floor(Math.log10(scale / 3)), 0), 9));
  return +digits ? `${value > 0 ? "+" : "−"}${digits}` : "0";
}

// The chosen time while it is in view, or else the selected event, or else the middle of the page.
function wanted() {
  const { recording, analysis, view, tab, events, selected } = state;
  if (tab !== "explanation" || !analysis?.window) return null;
  const end = Math.min(view.start + view.seconds, recording.duration), inView = (time) => time != null && time >= view.start && time <= end;
  const event = !inView(chosen) && events.find(({ id }) => id === selected);
  const time = [chosen, event ? event.onset + event.duration / 2 : null].find(inView) ?? (view.start + end) / 2;
  return { path: `recordings/${recording.id}/explanation`, query: { analysis: analysis.id, time, output } };
}

// One request runs at a time, and its answer is dropped unless it is still wanted.
async function ask() {
  const request = wanted(), key = JSON.stringify(request);
  if (isAsking || !request || key === shownKey) return;
  isAsking = true;
  const reply = await get(request.path, request.query).catch((error) => ({ window: null, cautions: [error.message] }));
  isAsking = false;
  if (key !== JSON.stringify(wanted())) return refresh();
  shownKey = key;
  update({ window: (marked = reply.window) });
  show(reply);
}

function refresh() {
  clearTimeout(timer);
  const request = wanted();
  panel.ariaBusy = Boolean(request) && JSON.stringify(request) !== shownKey;
  if (request) {
    if (!shownKey) panel.replaceChildren(minor("Looking at this window…"));
    timer = setTimeout(ask, PAUSE_MS);
    return;
  }
  shownKey = null;
  if (marked && state.window === marked) update({ window: null });
  const other = state.analysis ? "A detector has no windows to explain. " : "";
  panel.replaceChildren(minor(`${other}Run a predictor, and this shows which channels and bands drove its answer for the window in view.`));
}

function show(reply) {
  const { window, summary, cautions = [], method = [], bands, channels, scalp } = reply;
  const time = (seconds) => timeLabel(state.recording, seconds, window.duration % 1 || window.onset % 1 ? 1 : 0);
  const parts = [
    window && minor(`${time(window.onset)} to ${time(window.onset + window.duration)}. Click the traces for another window.`),
    window && outputsOf(reply),
    reply.remark && minor(reply.remark),
    summary && element("p", { className: "summary" }, summary),
    ...cautions.map((text) => note(text)),
  ];
  if (bands) {
    const scale = Math.max(Math.abs(reply.whole), reply.least, 1e-12, ...[...bands, ...channels].map(({ effect }) => Math.abs(effect)));
    const ranked = channels.toSorted((a, b) => Math.abs(b.effect) - Math.abs(a.effect));
    const sides = state.analysis.targets.length ? ["lowers", "raises"] : ["against", "for"];
    const rest = ranked.slice(SHOWN_CHANNELS), title = `${rest.length} more channels`;
    parts.push(
      heading("Bands", sides, reply.explained),
      ...bands.map((part) => bar(part, scale)),
      ...(channels.length > 1 ? [heading("Channels", sides, reply.explained), ...ranked.slice(0, SHOWN_CHANNELS).map((part) => bar(part, scale))] : []),
      rest.length && element("details", {}, element("summary", { className: "minor" }, title), ...rest.map((part) => bar(part, scale))),
      scalp.length && scalpMap(scalp, scale),
      ...method.map((text) => minor(text)),
    );
  }
  panel.replaceChildren(...parts.filter(Boolean));
  panel.ariaBusy = false;
}

// A click on another class or target explains that one.
function outputsOf({ outputs, prediction, label, explained, units }) {
  const isNumber = state.analysis.targets.length > 0;
  const likeliest = outputs.toSorted((a, b) => b[1] - a[1]).slice(0, SHOWN_CLASSES).map(([name]) => name);
  const rows = outputs.map(([name, value], index) => {
    if (!isNumber && ![...likeliest, label, explained].includes(name)) return null;
    const level = element("i");
    Object.assign(level.style, { width: `${isNumber ? 0 : 100 * value}%`, background: classColour(index) });
    const onclick = ({ currentTarget }) => ((output = name === prediction ? "" : name), currentTarget.blur(), refresh());
    return element("button", { className: "quiet output", ariaPressed: name === explained, title: `Explain ${name}`, onclick },
      element("span", {}, name), element("span", { className: isNumber ? "" : "level" }, level),
      element("b", {}, isNumber ? `${rounded(value)} ${units[index] ?? ""}` : percent(value)));
  });
  const truth = label && element("span", { className: `tag ${label === prediction ? "good" : "bad"}` }, `labelled ${label}`);
  const title = prediction ?? (outputs.length ? "" : "No prediction");
  return element("div", {}, title && element("p", { className: "prediction" }, title, " ", truth), ...rows);
}

function heading(title, [left, right], name) {
  const sides = [[`◂ ${left}`, AGAINST], [`${right} ${name} ▸`, FOR]].map(([text, color]) => {
    const side = element("span", {}, text);
    side.style.color = color;
    return side;
  });
  return element("div", { className: "effect heading" }, element("h2", {}, title), ...sides);
}

function bar({ name, detail, effect, steady }, scale) {
  const level = element("i"), share = Math.abs(effect) / scale;
  Object.assign(level.style, { width: `${100 * share}%`, background: effect > 0 ? FOR : AGAINST, opacity: steady ? 1 : 0.35 });
  return element("div", { className: "effect", title: `${name} ${detail}`.trim() },
    element("span", {}, name, " ", minor(detail, "span")),
    element("span", { className: "against" }, effect < 0 && level), element("span", { className: "for" }, effect > 0 && level),
    minor(signed(effect, scale), "span"));
}

// A dot for each sensor. Nothing is interpolated, since occlusion says nothing of the places between.
function scalpMap(sensors, scale) {
  const shape = (tag, attributes, ...children) => {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
    node.append(...children);
    return node;
  };
  const reach = Math.max(1, ...sensors.map(({ x, y }) => Math.hypot(x, y))) + 0.2;
  const largest = Math.max(scale / 4, ...sensors.map(({ effect }) => Math.abs(effect))), radius = Math.min(0.65 / Math.sqrt(sensors.length), 0.15);
  const dots = sensors.map(({ name, x, y, effect }) => {
    const look = { fill: effect > 0 ? FOR : AGAINST, "fill-opacity": Math.abs(effect) / largest, stroke: "#c3cad2" };
    return shape("circle", { cx: x, cy: -y, r: radius, ...look }, shape("title", {}, `${name}: ${signed(effect, scale)}`));
  });
  const named = sensors.length <= 25 ? sensors : [];
  const names = named.map(({ name, x, y, effect }) => shape("text", { x, y: 0.04 - y, fill: Math.abs(effect) > 0.6 * largest ? "#fff" : INK }, name));
  const head = shape("path", { d: "M1 0A1 1 0 1 0 -1 0A1 1 0 1 0 1 0M-.14 -.99L0 -1.15L.14 -.99", fill: "none", stroke: "#7a8591" });
  const frame = { viewBox: [-reach, -reach, 2 * reach, 2 * reach].join(" "), role: "img", "aria-label": "The channels' effects on a head, seen from above" };
  return shape("svg", frame, head, ...dots, ...names);
}

addOverlay((pen, page) => {
  if (state.tab !== "explanation" || !state.window) return;
  const { onset, duration } = state.window;
  pen.fillStyle = `${FOR}16`;
  pen.fillRect(page.x(onset), page.top, page.x(onset + duration) - page.x(onset), page.bottom - page.top);
});

onClick(({ time }) => {
  if (state.tab !== "explanation") return;
  chosen = time;
  refresh();
});

subscribe(["launch", "recording", "analysis", "view", "tab", "selected", "window"], ({ window }, changed) => {
  if (changed.includes("analysis")) [chosen, output, shownKey] = [null, "", null];
  if (changed.includes("selected")) chosen = null;
  if (changed.includes("window") && window && window !== marked) chosen = window.onset + window.duration / 2;
  refresh();
});
