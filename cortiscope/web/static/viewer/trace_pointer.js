// The pointer on the traces: drags, the wheel, and the read-out.

import { amount, setDisplay, zoomTo } from "./display.js";
import { setView, state } from "./state.js";
import { timeLabel } from "./times.js";
import { COLUMNS_IN_PIXEL } from "./trace_pixels.js";

const CLICK_PIXELS = 4;
const clickListeners = [];
let dragHandler = null;

// `handler.start(point)` returns {move(point), end(point, moved), cancel()} for a drag with the main
// button, and `handler.cursor(point)` names the cursor. A drag with the middle button pans.
export function handleDrags(handler) {
  dragHandler = handler;
}

// `listener(point)` is called for a click within the plot.
export function onClick(listener) {
  clickListeners.push(listener);
}

function panning({ x, page }) {
  const { start, seconds } = state.view;
  return {
    move: (point) => setView({ start: start - ((point.x - x) / (page.right - page.left)) * seconds }),
    cancel: () => setView({ start }),
  };
}

function readOut({ x, y, time, row, page }, stretches) {
  const parts = [timeLabel(state.recording, time, page.seconds > 60 ? 0 : page.seconds > 5 ? 2 : 3)];
  if (state.recording.clock != null) parts.push(`${time.toFixed(2)} s`);
  if (row) {
    const column = Math.min(Math.floor((x - page.left) * page.ratio), page.pixels - 1) * COLUMNS_IN_PIXEL;
    const [low, high] = [row.lows, row.highs].map((values) => [...values.subarray(column, column + COLUMNS_IN_PIXEL)]);
    // Of the samples in this pixel, the one farthest from the baseline.
    const [peak] = [...low, ...high].filter(isFinite).sort((a, b) => Math.abs(b - row.offset) - Math.abs(a - row.offset));
    const isZero = row.scale && Math.abs(peak) < row.span / 1e4; // All that a filter leaves of a flat line.
    parts.push(peak === undefined ? row.name : `${row.name}: ${amount(isZero ? 0 : peak, row.unit)}`);
  }
  const isUnder = (onset, stop) => x >= page.x(onset) - 3 && x <= page.x(stop) + 3;
  const marks = stretches.filter(({ onset, stop, top, bottom }) => isUnder(onset, stop) && y >= top && y <= bottom);
  const notes = page.annotations.filter(({ onset, duration }) => isUnder(onset, onset + duration));
  return [...new Set([...parts, ...[...marks, ...notes].map(({ label }) => label)])].join("  ·  ");
}

// `traces` gives `page()`, `stretches()`, `redraw()` and `scrollBy(rows)`.
export function watchPointer(canvas, output, traces) {
  let drag = null, hovering = null, wheeled = 0;

  function pointAt(event) {
    const page = traces.page(), box = canvas.getBoundingClientRect();
    if (!page) return null;
    const x = event.clientX - box.left, y = event.clientY - box.top;
    const time = Math.min(Math.max(page.time(x), 0), state.recording.duration);
    const row = page.rows.find(({ top, bottom }) => y >= top && y < bottom);
    return { x, y, time, row, channel: row?.name ?? null, page, event, inside: x >= page.left && x <= page.right };
  }

  function showReadOut() {
    const point = hovering && pointAt(hovering);
    output.textContent = point?.inside ? readOut(point, traces.stretches()) : "";
  }

  function finish(how, point) {
    const ended = drag;
    drag = null;
    ended?.taker[how]?.(point, ended.moved);
    if (how === "end" && ended && !ended.moved) for (const listener of clickListeners) listener(point);
    traces.redraw();
  }

  canvas.onpointerdown = (event) => {
    const point = pointAt(event);
    if (!point || event.button > 1) return;
    if (!point.inside) return point.row?.scale && setDisplay({ scale: point.row.scale });
    drag = { taker: event.button ? panning(point) : dragHandler.start(point), from: point, moved: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    const point = pointAt((hovering = event));
    if (!point) return;
    showReadOut();
    if (drag) {
      drag.moved ||= Math.hypot(point.x - drag.from.x, point.y - drag.from.y) >= CLICK_PIXELS;
      if (drag.moved) drag.taker.move(point);
      traces.redraw();
    } else canvas.style.cursor = point.inside ? dragHandler.cursor(point) : "default";
  };
  canvas.onpointerup = (event) => finish(pointAt(event) ? "end" : "cancel", pointAt(event));
  canvas.onpointercancel = () => finish("cancel");
  canvas.onpointerleave = () => ((hovering = null), showReadOut());
  addEventListener("keydown", (event) => {
    if (event.key !== "Escape" || !drag) return;
    event.preventDefault();
    finish("cancel");
  }, true);

  canvas.addEventListener("wheel", (event) => {
    const point = pointAt(event);
    if (!point) return;
    event.preventDefault();
    const { left, right } = point.page, unit = event.deltaMode ? 33 : 1;
    const across = event.deltaX * unit, down = event.deltaY * unit;
    if (!point.inside) {
      wheeled += down / 40;
      traces.scrollBy(Math.trunc(wheeled));
      wheeled %= 1;
    } else if (event.shiftKey || Math.abs(across) > Math.abs(down)) {
      setView({ start: state.view.start + ((across || down) / (right - left)) * state.view.seconds });
    } else {
      // A pinch on a touchpad comes as small turns with Ctrl.
      const turn = Math.max(Math.min(down * (event.ctrlKey ? 4 : 1), 200), -200);
      zoomTo(state.view.seconds * 2 ** (turn / 300), (point.x - left) / (right - left));
    }
  }, { passive: false });
  return showReadOut;
}
