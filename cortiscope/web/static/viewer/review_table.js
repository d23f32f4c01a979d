// The table of events, with its filters. Only the rows on screen exist, so 100,000 are as quick as ten.

import { element } from "../common.js";
import { minor, offer } from "./controls.js";
import { byOnset, currentReview, placeIn } from "./review_saving.js";
import { state, update } from "./state.js";
import { timeLabel } from "./times.js";
import { VERDICTS } from "./verdicts.js";

const ROW_PIXELS = 24;
const COLUMNS = { status: "", onset: "Time", duration: "Length", label: "Label", channel: "Channel", score: "Score" };
const collator = new Intl.Collator(undefined, { numeric: true });
const order = { key: "onset", sign: 1 };
let rows = [];

export const listed = () => rows;
export const isByTime = () => order.key === "onset" && order.sign > 0;
export const sourceName = (source) => (source === "marks" ? "My marks" : source);

export function lengthLabel(seconds) {
  if (seconds && seconds < 0.1) return `${Math.round(seconds * 1000)} ms`;
  return seconds < 1000 ? `${+seconds.toFixed(seconds < 10 ? 2 : seconds < 100 ? 1 : 0)} s` : `${Math.round(seconds / 60)} min`;
}

// The score was for the label that the analysis gave.
function scoreLabel({ score, label, found }) {
  return score === null || (found && found.label !== label) ? "" : score.toFixed(Math.abs(score) < 10 ? 2 : Math.abs(score) < 100 ? 1 : 0);
}

const filters = {
  status: element("select", { id: "filter-status", ariaLabel: "Verdict" }),
  label: element("select", { id: "filter-label", ariaLabel: "Label" }),
  channel: element("select", { id: "filter-channel", ariaLabel: "Channel" }),
  source: element("select", { id: "filter-source", ariaLabel: "Source" }),
};
const ALL = { status: "Any verdict", label: "Any label", channel: "Any channel", source: "Any source" };
const headings = Object.entries(COLUMNS).map(([key, title]) =>
  element("button", { className: `quiet ${key}`, value: key, title: `Sort by ${title.toLowerCase() || "verdict"}` }),
);
const body = element("div");
const scroller = element("div", { id: "event-rows", role: "listbox", ariaLabel: "Events", tabIndex: -1 }, body);
const filterRow = element("div", { className: "filters" }, ...Object.values(filters));
export const table = element("div", { id: "event-table" }, filterRow, element("div", { className: "event head" }, ...headings), scroller);

function compare(a, b) {
  const [first, second] = [a[order.key], b[order.key]];
  if (first === second) return byOnset(a, b);
  if (first === null || second === null) return first === null ? 1 : -1;
  return order.sign * (typeof first === "string" ? collator.compare(first, second) : first - second) || byOnset(a, b);
}

// The place of an event in the list, or where it would be if the filters let it through.
export const placeOf = (event) => placeIn(rows, event, compare);

export function passes() {
  const wanted = Object.entries(filters).map(([key, { value }]) => [key, value]).filter(([, value]) => value);
  return (event) => wanted.every(([key, value]) => event[key] === value);
}

// Returns whether the filter has lost its choice.
function offerFilter(key, values, name = (value) => value) {
  const [select, chosen] = [filters[key], filters[key].value];
  offer(select, [["", ALL[key]], ...values.map((value) => [value, name(value)])], values.includes(chosen) ? chosen : "");
  select.hidden = values.length < 2 && !select.value;
  return select.value !== chosen;
}

// Follows a change of state.events. Returns the labels, and how many events have each verdict.
export function updateTable() {
  const counts = { unreviewed: 0, accepted: 0, rejected: 0 };
  const [labels, channels, sources] = [new Set(), new Set(), new Set()];
  let hasScores = false;
  for (const event of state.events) {
    counts[event.status]++;
    labels.add(event.label);
    channels.add(event.channel);
    sources.add(event.source);
    hasScores ||= event.score !== null;
  }
  channels.delete("");
  const sorted = (values) => [...values].sort(collator.compare);
  const lostFilter = [
    offerFilter("status", Object.keys(VERDICTS), (status) => VERDICTS[status].title),
    offerFilter("label", sorted(labels)),
    offerFilter("channel", sorted(channels)),
    offerFilter("source", sorted(sources), sourceName),
  ].includes(true);
  table.hidden = !state.events.length;
  table.classList.toggle("no-channels", !channels.size);
  table.classList.toggle("no-scores", !hasScores);
  const review = currentReview();
  rows = state.events.length ? review.merged(rows, passes(), compare, lostFilter ? null : review.lastChanged) : [];
  drawRows();
  return { counts, labels: sorted(labels), hasChannels: channels.size > 0 };
}

function rearrange() {
  rows = state.events.filter(passes()).sort(compare);
  scroller.scrollTop = 0;
  drawRows();
  update({ listing: {}, selected: null }); // The next step then starts at the top.
}

export function drawRows() {
  for (const heading of headings) {
    const arrow = heading.value === order.key ? (order.sign > 0 ? "▴" : "▾") : "";
    heading.textContent = (COLUMNS[heading.value] || (arrow ? "" : "✓")) + arrow;
  }
  headings.at(-1).title = `Sort by: ${state.analysis?.scoreName ?? "score"}`;
  body.style.height = `${rows.length * ROW_PIXELS}px`;
  const first = Math.floor(scroller.scrollTop / ROW_PIXELS);
  const shown = rows.slice(first, first + Math.ceil(scroller.clientHeight / ROW_PIXELS) + 1);
  const nodes = shown.map((event, index) => {
    const texts = {
      ...event,
      status: VERDICTS[event.status].sign,
      onset: timeLabel(state.recording, event.onset, event.duration < 5 ? 1 : 0),
      duration: lengthLabel(event.duration),
      score: scoreLabel(event),
    };
    const cells = Object.keys(COLUMNS).map((key) => element("span", { className: key }, texts[key]));
    const title = `${event.label} ${event.channel}: ${event.status}, from ${sourceName(event.source)}`;
    const row = element("div", { className: `event ${event.status}`, role: "option", title }, ...cells);
    row.ariaSelected = event.id === state.selected;
    row.dataset.id = event.id;
    row.style.top = `${(first + index) * ROW_PIXELS}px`;
    return row;
  });
  body.replaceChildren(...(rows.length ? nodes : [minor("No event passes these filters.")]));
}

export function scrollToRow(event) {
  const place = placeOf(event);
  if (rows[place]?.id === event.id) {
    // Two rows beyond it stay in sight, to show what comes next.
    const [top, room] = [place * ROW_PIXELS, scroller.clientHeight - 3 * ROW_PIXELS];
    scroller.scrollTop = Math.min(Math.max(scroller.scrollTop, top - room), top - ROW_PIXELS);
  }
  drawRows();
}

export function onRowClick(action) {
  scroller.onpointerdown = ({ target, button }) => {
    const id = target.closest("[data-id]")?.dataset.id;
    if (id && !button) action(id);
  };
}

for (const heading of headings) {
  heading.onclick = () => {
    const isLargestFirst = ["score", "duration"].includes(heading.value);
    order.sign = order.key === heading.value ? -order.sign : isLargestFirst ? -1 : 1;
    order.key = heading.value;
    rearrange();
  };
}
filterRow.onchange = rearrange;
scroller.onscroll = drawRows;
new ResizeObserver(drawRows).observe(scroller);
