// The trace, the heat map and the course of the predictions. Now is at the right edge.

import { GROUND, INK, MUTED } from "../common.js";

const UNUSABLE = "#d5d9de", MARKER = "#d55e00";
const LEFT = 96, AXIS = 20, ROW = 34, HEAT = 190, COURSE = 54, PANEL = 44;

function prepared(canvas, height) {
  canvas.style.height = `${height + AXIS}px`;
  const width = canvas.clientWidth, ratio = devicePixelRatio;
  canvas.width = width * ratio;
  canvas.height = (height + AXIS) * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return [pen, Math.max(width - LEFT - 1, 1)];
}

function label(pen, text, y) {
  pen.fillStyle = MUTED;
  pen.textAlign = "right";
  pen.fillText(text.length > 16 ? `${text.slice(0, 15)}…` : text, LEFT - 6, y, LEFT - 8);
}

function timeAxis(pen, width, y, span) {
  const power = 10 ** Math.floor(Math.log10(span / 8));
  const step = [1, 2, 5, 10, 20, 50].map((n) => n * power).find((s) => (s / span) * width >= 70);
  pen.fillStyle = MUTED;
  for (let ago = 0; ago < span * 1.001; ago += step ?? span) {
    const x = LEFT + width * (1 - ago / span);
    pen.fillRect(x, y, 1, 4);
    pen.textAlign = ago ? "center" : "right";
    pen.fillText(ago ? `−${+ago.toPrecision(3)} s` : "now", x, y + 12);
  }
}

function line(pen, points, colour) {
  pen.strokeStyle = colour;
  pen.beginPath();
  points.forEach((point, i) => point && pen[points[i - 1] ? "lineTo" : "moveTo"](...point));
  pen.stroke();
}

export function drawTrace(canvas, trace, markers, now) {
  const height = ROW * trace.names.length;
  const [pen, width] = prepared(canvas, height);
  pen.lineWidth = 0.8;
  pen.lineJoin = "round";
  trace.values.forEach((values, row) => {
    const middle = (row + 0.5) * ROW, step = (2 * width) / values.length;
    const at = (v, i) => v !== null && [LEFT + (i >> 1) * step, middle - (v * ROW) / 100];
    line(pen, values.map(at), INK);
    label(pen, trace.names[row], middle);
  });
  pen.fillStyle = MARKER;
  for (const [onset] of markers) {
    const share = 1 - (now - onset) / trace.seconds;
    if (share >= 0) pen.fillRect(LEFT + width * share, 0, 1, height);
  }
  timeAxis(pen, width, height, trace.seconds);
}

export function drawPredictor(canvas, about, state, now) {
  const top = about.bands.length ? HEAT + 6 : 0;
  const lower = about.targets.length ? PANEL * about.targets.length : top ? COURSE : 2 * COURSE;
  const [pen, width] = prepared(canvas, top + lower);
  // A window is drawn from its end until the next one's.
  const x = (time) => LEFT + width * Math.min(Math.max(1 - (now - time) / about.span, 0), 1);
  const columns = (state.onsets ?? []).map((onset, i) => ({
    left: Math.round(x(onset + about.window)),
    right: Math.round(x(onset + about.window + about.hop)),
    values: state.course[i],
  }));
  if (top) drawHeat(pen, width, about, columns, atob(state.heat ?? ""));
  (about.targets.length ? drawEstimates : drawStates)(pen, width, about, columns, top, lower);
  timeAxis(pen, width, top + lower, about.span);
}

function drawHeat(pen, width, about, columns, shades) {
  const count = about.bands.length, y = (row) => Math.round(HEAT * (1 - row / count));
  pen.fillStyle = UNUSABLE;
  pen.fillRect(LEFT, 0, width, HEAT);
  columns.forEach(({ left, right, values }, column) => {
    for (let row = 0; values && row < count; row++) {
      pen.fillStyle = `rgb(${about.shades[shades.charCodeAt(column * count + row)]})`;
      pen.fillRect(left, y(row + 1), right - left, y(row) - y(row + 1));
    }
  });
  const every = Math.ceil((count * 15) / HEAT);
  for (let row = every >> 1; row < count && y(row + 0.5) > 5; row += every) {
    label(pen, about.bands[row], y(row + 0.5));
  }
}

function drawStates(pen, width, about, columns, top, height) {
  pen.fillStyle = UNUSABLE;
  pen.fillRect(LEFT, top, width, height);
  for (const { left, right, values } of columns) {
    let y = top;
    values?.forEach((share, index) => {
      pen.fillStyle = about.colours[index];
      pen.fillRect(left, y, right - left, share * height);
      y += share * height;
    });
  }
  label(pen, "Probability", top + height / 2);
}

function drawEstimates(pen, width, about, columns, top) {
  about.targets.forEach((name, index) => {
    const y = top + index * PANEL, height = PANEL - 6;
    const seen = columns.filter((column) => column.values && column.right > LEFT);
    const all = seen.map((column) => column.values[index]);
    const low = Math.min(...all), high = Math.max(...all);
    pen.fillStyle = UNUSABLE;
    pen.fillRect(LEFT, y, width, height);
    pen.fillStyle = GROUND;
    for (const { left, right } of seen) pen.fillRect(left, y, right - left, height);
    const level = (column) => y + 2 + ((high - column.values[index]) / (high - low || 1)) * (height - 4);
    const points = seen.flatMap((column, i) => [
      ...(column.left > seen[i - 1]?.right + 1 ? [null] : []),
      [column.left, level(column)],
      [column.right, level(column)],
    ]);
    pen.lineWidth = 1.5;
    line(pen, points, about.colours[index]);
    label(pen, name, y + height / 2 - 7);
    if (all.length) label(pen, `${+low.toPrecision(2)} to ${+high.toPrecision(2)}`, y + height / 2 + 7);
  });
}
