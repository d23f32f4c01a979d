// The lanes of the overview. Each is {height, draw(pen), tooltip(x, y)}, in CSS pixels from its own
// top left corner. `axis` is {width, duration, x(time), time(x)}. Names go left of 0, and keys right of `width`.

import { ACCENT, GROUND, INK, MUTED, percent, rounded } from "../common.js";
import { VERDICTS } from "./verdicts.js";

const UNUSABLE = "#c9ced4", REM = "#d55e00";
// As in the reports: Okabe and Ito's colours for classes, and matplotlib's inferno for heat maps.
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b5a800", "#000000"];
const INFERNO = [
  [0, 0, 4], [22, 11, 57], [66, 10, 104], [106, 23, 110], [147, 38, 103], [188, 55, 84],
  [221, 81, 58], [243, 120, 25], [252, 165, 10], [246, 215, 70], [252, 255, 164],
];
const SHADES = 250, MAX_LABELS = 4, NAME_PIXELS = 140;
const MARKS = { repaired: ACCENT, faulty: "#c2410c", unfamiliar: "#e0a100" };
const TO_REVIEW = "#c98a1b"; // lighter than on the traces, to stand apart from the green

export const classColour = (index) => COLOURS[index % COLOURS.length];

const PALETTE = Array.from({ length: SHADES + 1 }, (_, shade) => {
  const place = (shade / SHADES) * (INFERNO.length - 1), low = Math.min(Math.floor(place), INFERNO.length - 2);
  return INFERNO[low].map((value, part) => value + (place - low) * (INFERNO[low + 1][part] - value));
});

function write(pen, text, x, y, textAlign, fillStyle = MUTED) {
  Object.assign(pen, { textAlign, fillStyle }).fillText(text, x, y);
}

// The first lane of a group also has the group's `heading`.
function name(pen, text, y, heading = "", right = -6) {
  const room = NAME_PIXELS + right - (heading ? pen.measureText(heading).width + 6 : 0);
  write(pen, heading, -NAME_PIXELS, y, "left", INK);
  let shown = text.slice(0, 60);
  while (shown.length > 1 && pen.measureText(shown).width > room) shown = `${shown.slice(0, -2)}…`;
  write(pen, shown, right, y, "right");
}

function fill(pen, colour, ...box) {
  pen.fillStyle = colour;
  pen.fillRect(...box);
}

function pictureOf({ shades, bands }) {
  const rows = bands.length, picture = new ImageData(shades.length / rows, rows);
  for (let index = 0; index < shades.length; index++) {
    const colour = PALETTE[shades.charCodeAt(index)];
    const at = 4 * ((rows - 1 - (index % rows)) * picture.width + Math.floor(index / rows));
    if (colour) picture.data.set(colour, at), (picture.data[at + 3] = 255);
  }
  const canvas = new OffscreenCanvas(picture.width, rows);
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

// A predictor's BAFs are in its own order, in which only some rows can be named.
function frequencyTicks({ bands }, height) {
  const rows = bands.length, middle = (row) => (bands[row][0] + bands[row][1]) / 2;
  const evenly = bands.every(([low], row) => Math.abs(low - bands[0][0] - row * (bands[0][1] - bands[0][0])) < 0.3);
  const [low, high] = [bands[0][0], bands.at(-1)[1]];
  if (evenly && high > 8) {
    const step = high > 45 ? Math.ceil(high / 40) * 10 : high > 20 ? 10 : 5;
    return [1, 2, 3, 4].map((n) => [n * step, (n * step - low) / (high - low)]).filter(([, share]) => share <= 1);
  }
  const every = Math.ceil((rows * 12) / height);
  return bands.map((_, row) => [+middle(row).toPrecision(2), (row + 0.5) / rows]).filter((_, row) => row % every === every >> 1);
}

export function heatLane(axis, map, gaps, height) {
  const { width } = axis;
  return {
    height,
    draw(pen) {
      fill(pen, GROUND, 0, 0, width, height);
      if (!map) return;
      const picture = (map.picture ??= pictureOf(map)), step = axis.x(map.width);
      fill(pen, UNUSABLE, 0, 0, axis.x(map.reached), height);
      pen.save();
      pen.clip(new Path2D(`M0 0h${width}v${height}H0z`));
      pen.imageSmoothingQuality = "high";
      pen.imageSmoothingEnabled = step < 1;
      pen.drawImage(picture, 0, 0, step * picture.width, height);
      for (const column of map.faulty) fill(pen, MARKS.faulty, column * step, height - 3, Math.max(step + 0.5, 1.5), 3);
      for (const [onset, duration] of gaps) fill(pen, "#fff", axis.x(onset), 0, Math.max(axis.x(duration), 1), height);
      for (const [onset, duration] of gaps) if (axis.x(duration) > 28) write(pen, "Gap", axis.x(onset + duration / 2), height / 2, "center");
      pen.restore();
      for (const [hz, share] of frequencyTicks(map, height)) {
        fill(pen, MUTED, -3, Math.round(height * (1 - share)), 3, 1);
        write(pen, `${hz} Hz`, -5, Math.min(Math.max(height * (1 - share), 5), height - 5), "right");
      }
      for (let y = 0; y < height; y++) fill(pen, `rgb(${PALETTE[Math.round(SHADES * (1 - y / height))]})`, width + 6, y, 8, 1);
      const [unit, ...reference] = map.unit.split(" ");
      write(pen, rounded(map.high), width + 18, 6, "left");
      write(pen, unit, width + 18, height / 2 - 6 * Boolean(reference.length), "left");
      write(pen, reference.slice(2).join(" "), width + 18, height / 2 + 6, "left");
      write(pen, rounded(map.low), width + 18, height - 5, "left");
    },
    tooltip(x, y) {
      const time = axis.time(x);
      if (gaps.some(([onset, duration]) => time >= onset && time < onset + Math.max(duration, axis.time(1)))) return "Gap";
      if (!map || time > map.reached) return "Not read yet";
      const rows = map.bands.length, row = Math.min(Math.floor(rows * (1 - y / height)), rows - 1);
      const column = Math.floor(time / map.width), shade = map.shades.charCodeAt(column * rows + row);
      const isFaulty = map.faulty.includes(column), [low, high] = map.bands[row];
      if (!(shade <= SHADES)) return isFaulty ? "Faulty signal" : "Too little signal";
      const value = rounded(Math.round(map.low + (shade / SHADES) * (map.high - map.low)));
      const beyond = shade === SHADES ? "≥ " : shade ? "" : "≤ ";
      const text = map.unit === "percentile"
        ? `${rounded(low)}–${rounded(high)} Hz: percentile ${value}`
        : `${rounded((low + high) / 2)} Hz: ${beyond}${value} ${map.unit}`;
      return `${text}${isFaulty ? ", with some faulty signal" : ""}`;
    },
  };
}

// `course` has a column for each pixel or, just after the window was resized, for a little more or less.
export function courseLanes(axis, course) {
  if (!course) return [];
  const { width } = axis, step = width / course.size, columnAt = (x) => Math.min(Math.floor(x / step), course.size - 1);
  const classHeight = Math.max(Math.min(Math.floor(60 / course.classes.length), 20), 10);
  const isLabelled = course.classes.some((one) => one.true.length), shared = { width, step, columnAt };
  return [
    ...course.classes.map((one, index) => classLane(shared, one, classColour(index), classHeight, index ? "" : "Probability", index === 1 && isLabelled)),
    ...course.targets.map((one, index) => targetLane(shared, one, classColour(index))),
    ...course.hypnograms.map((one) => hypnogramLane(axis, one, course.stages)),
    ...(Object.values(course.marks).some((columns) => columns.length) ? [qualityLane(shared, course.marks)] : []),
  ];
}

function classLane({ width, step, columnAt }, lane, colour, height, heading, hasKey) {
  const full = height - (lane.true.length ? 4 : 0);
  return {
    height,
    draw(pen) {
      fill(pen, GROUND, 0, 0, width, full);
      lane.peak.forEach((peak, column) => {
        const bar = (shade, share) => fill(pen, shade, column * step, full * (1 - share), step, full * share);
        if (peak === null) bar(`${UNUSABLE}70`, 1);
        else bar(`${colour}90`, peak), bar(colour, lane.mean[column]);
      });
      for (const column of lane.true) fill(pen, INK, column * step, height - 3, step, 3);
      name(pen, lane.name, height / 2, heading);
      if (heading) write(pen, "0 to 100%", width + 6, height / 2, "left");
      if (hasKey) fill(pen, INK, width + 6, height / 2 - 1, 8, 3), write(pen, "labelled", width + 18, height / 2, "left");
    },
    tooltip(x) {
      const column = columnAt(x), [peak, mean] = [lane.peak[column], lane.mean[column]];
      const labelled = lane.true.includes(column) ? `\nLabelled ${lane.name}` : "";
      if (peak === null) return `No prediction${labelled}`;
      const same = percent(peak) === percent(mean);
      return `${lane.name}: ${same ? percent(peak) : `up to ${percent(peak)}, ${percent(mean)} on average`}${labelled}`;
    },
  };
}

function targetLane({ width, step, columnAt }, lane, colour) {
  const height = 36, known = [...lane.peak, ...lane.trough, ...lane.true].filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)], hasTruth = lane.true.some((value) => value !== null);
  const y = (value) => 1 + ((high - value) / (high - low || 1)) * (height - 2);
  const line = (pen, values, strokeStyle) => {
    Object.assign(pen, { strokeStyle, lineWidth: 1.2, lineCap: "square" }).beginPath();
    values.forEach((value, column) => {
      if (value === null) return;
      if (values[column - 1] == null) pen.moveTo(column * step, y(value));
      pen.lineTo((column + 0.5) * step, y(value));
    });
    pen.stroke();
  };
  return {
    height,
    draw(pen) {
      fill(pen, GROUND, 0, 0, width, height);
      lane.peak.forEach((peak, column) => {
        if (peak === null) fill(pen, `${UNUSABLE}70`, column * step, 0, step, height);
        else fill(pen, `${colour}60`, column * step, y(peak), step, y(lane.trough[column]) - y(peak));
      });
      line(pen, lane.true, INK);
      line(pen, lane.mean, colour);
      name(pen, lane.unit ? `${lane.name} (${lane.unit})` : lane.name, height / 2, "", -42);
      if (known.length) write(pen, rounded(high), -5, 5, "right"), write(pen, rounded(low), -5, height - 5, "right");
      write(pen, "— estimate", width + 6, hasTruth ? 11 : height / 2, "left", colour);
      if (hasTruth) write(pen, "— recorded", width + 6, 25, "left", INK);
    },
    tooltip(x) {
      const [mean, truth] = [lane.mean, lane.true].map((values) => values[columnAt(x)]);
      const estimate = mean === null ? "No estimate" : `${lane.name}: ${rounded(mean)} ${lane.unit}`;
      return truth === null ? estimate : `${estimate}\nRecorded: ${rounded(truth)} ${lane.unit}`;
    },
  };
}

function hypnogramLane(axis, { name: title, edges, levels }, stages) {
  const row = 9, height = row * Math.max(stages.length, 2), y = (level) => (level + 0.5) * row;
  const x = (bout) => Math.min(Math.max(axis.x(edges[bout]), 0), axis.width);
  return {
    height,
    draw(pen) {
      fill(pen, `${UNUSABLE}70`, 0, 0, axis.width, height);
      const path = new Path2D();
      levels.forEach((level, bout) => {
        if (level === null) return;
        fill(pen, GROUND, Math.floor(x(bout)), 0, Math.ceil(x(bout + 1)) - Math.floor(x(bout)), height);
        path[levels[bout - 1] == null ? "moveTo" : "lineTo"](x(bout), y(level));
        path.lineTo(x(bout + 1), y(level));
      });
      Object.assign(pen, { strokeStyle: title === "Predicted" ? classColour(0) : INK, lineWidth: 1 }).stroke(path);
      levels.forEach((level, bout) => stages[level] === "REM" && fill(pen, REM, x(bout), y(level) - 2, Math.max(x(bout + 1) - x(bout), 1), 4));
      name(pen, title, height / 2, "", -42);
      pen.font = "9px system-ui, sans-serif";
      stages.forEach((stage, level) => write(pen, stage, -5, y(level), "right"));
    },
    tooltip: (at) => `${title}: ${stages[levels[edges.findLastIndex((edge) => edge <= axis.time(at))]] ?? "no stage"}`,
  };
}

function qualityLane({ width, step, columnAt }, marks) {
  const height = 9, kinds = Object.keys(MARKS).filter((kind) => marks[kind].length), row = height / kinds.length;
  return {
    height,
    draw(pen) {
      fill(pen, GROUND, 0, 0, width, height);
      kinds.forEach((kind, index) => marks[kind].forEach((column) => fill(pen, MARKS[kind], column * step, index * row, Math.max(step, 1.5), row)));
      let right = -6;
      pen.font = "10px system-ui, sans-serif";
      for (const kind of kinds.toReversed()) {
        write(pen, kind, right, height / 2, "right", kind === "unfamiliar" ? "#946200" : MARKS[kind]);
        right -= pen.measureText(kind).width + 5;
      }
    },
    tooltip(x) {
      const here = kinds.filter((kind) => marks[kind].includes(columnAt(x)));
      return here.length ? `${here.join(" and ")} windows`.replace(/./, (letter) => letter.toUpperCase()) : "";
    },
  };
}

// A lane for each of the commonest labels, and one for the rest. The work is one pass over the events.
export function eventLanes(axis, events) {
  const size = Math.ceil(axis.width), labelOf = (event) => (event.stage ? "Sleep stages" : event.label);
  const counts = new Map();
  for (const event of events) counts.set(labelOf(event), (counts.get(labelOf(event)) ?? 0) + 1);
  const ranked = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a));
  const named = ranked.slice(0, ranked.length > MAX_LABELS ? MAX_LABELS - 1 : MAX_LABELS).sort();
  const titles = [...named, ...(ranked.length > named.length ? [`${ranked.length - named.length} other labels`] : [])];
  const tallies = titles.map(() => Object.fromEntries(Object.keys(VERDICTS).map((status) => [status, { total: 0, over: new Int32Array(size + 1) }])));
  for (const event of events) {
    const tally = tallies.at(named.indexOf(labelOf(event)))[event.status];
    const first = Math.min(Math.max(Math.floor(axis.x(event.onset)), 0), size - 1);
    tally.total++;
    tally.over[first]++;
    tally.over[Math.min(Math.max(Math.ceil(axis.x(event.onset + event.duration)), first + 1), size)]--;
  }
  for (const { over } of tallies.flatMap(Object.values)) for (let x = 1; x < size; x++) over[x] += over[x - 1];
  return titles.map((title, index) => eventLane(axis, title, Object.entries(tallies[index]), index ? "" : "Events"));
}

function eventLane({ width }, title, tallies, heading) {
  const height = 11, brief = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 0 });
  return {
    height,
    draw(pen) {
      fill(pen, GROUND, 0, 0, width, height);
      name(pen, title, height / 2, heading);
      for (const [status, { over }] of tallies) {
        const colour = status === "unreviewed" ? TO_REVIEW : VERDICTS[status].colour, bar = height * VERDICTS[status].height;
        for (let x = 0; x < width; x++) if (over[x]) fill(pen, colour, x, height - bar, over[x + 1] > 0 ? 1 : 1.5, bar);
      }
      const left = Object.fromEntries(tallies).unreviewed.total;
      pen.font = "10px system-ui, sans-serif";
      write(pen, left ? `${brief.format(left)} to review` : "all reviewed", width + 6, height / 2, "left", left ? VERDICTS.unreviewed.colour : MUTED);
    },
    tooltip(x) {
      const near = (over) => over[Math.floor(x)] || Math.max(...over.slice(Math.max(x - 2, 0), Math.min(x + 3, over.length - 1)));
      const here = tallies.filter(([, { over }]) => near(over)).map(([status, { over }]) => `${near(over)} ${status}`);
      return here.length ? `${title}: ${here.join(", ")}` : "";
    },
  };
}
