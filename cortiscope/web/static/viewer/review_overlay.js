// The events on the traces, and the drags that add and resize them.

import { find } from "../common.js";
import { addMark, endOf, resize } from "./review_actions.js";
import { state, update } from "./state.js";
import { handleDrags } from "./trace_pointer.js";
import { addOverlay } from "./traces.js";
import { VERDICTS } from "./verdicts.js";

const TAG_PIXELS = 17;
const TICK_PIXELS = 4;
const GRIP_PIXELS = 5;
const MAX_TAGGED = 80;
const MAX_OUTLINED = 1500;
let dragged = null; // the event as it would be if the button were let go
let pointer = null;

export const pointedTime = () => (pointer ? pointer.page.time(pointer.x) : null);

const eventsOn = ({ start, seconds }) =>
  state.events.filter((event) => event.onset <= start + seconds && endOf(event) >= start);

// One box for each run of rows that show the event's channel. A stage has a strip along the bottom.
function boxesOf(event, page) {
  const left = page.x(event.onset);
  const right = Math.max(page.x(endOf(event)), left + 1);
  if (event.stage) return [{ left, right, top: page.bottom - TAG_PIXELS - 3, bottom: page.bottom - 1 }];
  const whole = [{ top: page.top + 1, bottom: page.bottom - 1 }];
  const rows = event.channel ? page.rowsOf(event.channel) : whole;
  // An event whose channel is not on screen has a tick at the top, unless it is selected.
  if (!rows.length && event.id !== state.selected) return [{ left, right, top: page.top, bottom: page.top + TICK_PIXELS }];
  const boxes = [];
  for (const { top, bottom } of rows.length ? rows : whole) {
    if (Math.abs(top - boxes.at(-1)?.bottom) < 1) boxes.at(-1).bottom = bottom;
    else boxes.push({ left, right, top, bottom });
  }
  return boxes;
}

function drawBox(context, event, { left, right, top, bottom }, isSelected) {
  const { colour, dash } = VERDICTS[event.status];
  const box = [left, top, right - left, bottom - top];
  context.fillStyle = `${colour}${event.stage ? "30" : isSelected ? "1c" : "10"}`;
  context.fillRect(...box);
  Object.assign(context, { strokeStyle: colour, lineWidth: isSelected ? 2 : 1 });
  context.setLineDash(dash);
  context.strokeRect(...box);
  if (event.status === "rejected") {
    context.lineWidth = 1;
    context.stroke(new Path2D(`M${left} ${top}L${right} ${bottom}M${left} ${bottom}L${right} ${top}`));
  }
  if (!isSelected) return;
  context.fillStyle = colour;
  for (const x of [left, right]) context.fillRect(x - 3, bottom - 7, 6, 8);
}

// A tag that would cover another is left out, apart from that of the selected event.
function drawTag(context, event, box, page, taken, isSelected) {
  const { colour, sign } = VERDICTS[event.status];
  const text = `${sign} ${event.label.replace(/\s+/g, " ").slice(0, 40)}`;
  const width = context.measureText(text).width + 8;
  const left = Math.min(Math.max(box.left, page.left) + 1, page.right - width);
  const top = event.stage ? box.top + 1 : box.top - TAG_PIXELS; // It must not hide the event's own signal.
  const covers = (other) => left < other.left + other.width && other.left < left + width && Math.abs(top - other.top) < TAG_PIXELS;
  if (taken.some(covers)) return;
  taken.push({ left, top, width });
  context.fillStyle = isSelected ? colour : "#ffffffd9";
  context.fillRect(left, top, width, TAG_PIXELS);
  context.fillStyle = isSelected ? "#fff" : colour;
  context.fillText(text, left + 4, top + TAG_PIXELS / 2 + 1);
}

addOverlay((context, page) => {
  if (pointer) pointer.page = page;
  const events = [...eventsOn(page).filter(({ id }) => id !== dragged?.id), ...(dragged ? [dragged] : [])];
  const isSelected = (event) => (dragged ? event === dragged : event.id === state.selected);
  // Where events are too many to tell apart, an even sample shows where they lie.
  const every = Math.ceil(events.length / MAX_OUTLINED);
  const drawn = events.filter((event, index) => isSelected(event) || index % every === 0);
  const boxes = drawn.sort((a, b) => isSelected(b) - isSelected(a)).map((event) => [event, boxesOf(event, page)]);
  for (const [event, some] of boxes) for (const box of some) drawBox(context, event, box, isSelected(event));
  Object.assign(context, { font: "600 12px system-ui, sans-serif", textBaseline: "middle", textAlign: "left" });
  const taken = [];
  for (const [event, [box]] of boxes.slice(0, boxes.length > MAX_TAGGED ? 1 : MAX_TAGGED)) {
    if (box.bottom > page.top + TICK_PIXELS + 1) drawTag(context, event, box, page, taken, isSelected(event));
  }
});

// The events at a point, with the selected one first and then the shortest.
function eventsAt({ x, y, page }) {
  const near = { start: page.time(x - GRIP_PIXELS), seconds: page.time(x + GRIP_PIXELS) - page.time(x - GRIP_PIXELS) };
  return eventsOn(near)
    .filter((event) => boxesOf(event, page).some(({ top, bottom }) => top <= y && y <= bottom))
    .sort((a, b) => (b.id === state.selected) - (a.id === state.selected) || a.duration - b.duration);
}

// Returns the event whose edge is at the point, and the time of its other edge.
function edgeAt(point) {
  // Resizing accepts an event, so a rejected one must be selected first.
  for (const event of eventsAt(point).filter(({ id, status }) => status !== "rejected" || id === state.selected)) {
    const [toStart, toEnd] = [event.onset, endOf(event)].map((time) => Math.abs(point.page.x(time) - point.x));
    if (Math.min(toStart, toEnd) <= GRIP_PIXELS) return { event, fixed: toStart < toEnd ? endOf(event) : event.onset };
  }
  return null;
}

// `newMark(point)` gives the label of a mark and whether it is on one channel. `marked` is called after.
export function takeDrags(newMark, marked) {
  handleDrags({
    cursor(point) {
      pointer = { ...point };
      return edgeAt(point) ? "ew-resize" : "crosshair";
    },
    start(first) {
      document.activeElement?.blur();
      const edge = edgeAt(first);
      const { label, onChannel } = newMark(first);
      const row = onChannel && first.page.rows.find(({ name }) => name === first.channel);
      const channel = row ? (row.electrodes.length > 2 ? row.electrodes[0] : row.electrodes.join("-")) : "";
      const fixed = edge?.fixed ?? first.time;
      const span = ({ time }) => [Math.min(fixed, time), Math.max(fixed, time)];
      return {
        move(point) {
          const [onset, end] = span(point);
          dragged = { label, channel, ...edge?.event, status: "accepted", onset, duration: end - onset };
        },
        cancel: () => (dragged = null),
        end(point, moved) {
          dragged = null;
          const event = moved ? edge?.event : eventsAt(first).sort((a, b) => a.duration - b.duration)[0];
          if (event) update({ selected: event.id });
          if (moved && edge) resize(edge.event, ...span(point));
          else if (moved && Math.abs(point.x - first.x) > 2) marked(addMark(...span(point), label, channel));
        },
      };
    },
  });
  find("#traces").addEventListener("pointerleave", () => (pointer = null));
}
