// The tab Mistakes of `view RUN`: the held-out windows that the model was most wrong about.

import { clock, element, find, number, rounded } from "../common.js";
import { get, post } from "./api.js";
import { minor, note, select } from "./controls.js";
import { ShownError } from "./dialogs.js";
import { showRecording } from "./files.js";
import { bindKeys } from "./keys.js";
import { address, state, subscribe } from "./state.js";
import { addOverlay, redraw } from "./traces.js";

const MARK = "#b33c00";
const panel = find("#mistakes");
const filters = { subject: address.get("subject") ?? "", group: address.get("group") ?? "" };
let rows = [];
let chosen = null; // the id of the row that was asked for last
let marked = null; // {recording: its id, mistake}

const value = (one) => (typeof one === "number" ? rounded(one) : one);
const probability = (p) => (p > 0.995 ? ">0.99" : p.toFixed(2));

function inWords({ label, prediction, probability: p, target }) {
  if (target) return `${target}: truly ${value(label)}, estimated at ${value(prediction)}`;
  return `Labelled ${label}, predicted ${prediction} (${probability(p)})`;
}

function highlight() {
  for (const row of panel.querySelectorAll("tbody tr")) {
    row.ariaSelected = +row.dataset.id === chosen;
    if (+row.dataset.id === chosen) row.scrollIntoView({ block: "nearest" });
  }
}

// After a reload, the view stays where it was, and so the mistake is only marked.
async function open(id, { move = true } = {}) {
  chosen = id;
  highlight();
  const { recording, analysis, mistake } = await post("mistakes/open", { mistake: id });
  if (chosen !== id) return;
  const { onset, duration } = mistake;
  const seconds = Math.max(state.view.seconds, 1.5 * duration);
  marked = { recording: recording.id, mistake };
  address.set("mistake", id);
  if (move) {
    const view = { start: onset - (seconds - duration) / 2, seconds };
    const shown = analysis.id === state.analysis?.id ? state.analysis : analysis;
    showRecording(recording, { view, analysis: shown, window: { onset, duration } });
  }
  redraw();
}

function step(by) {
  const place = rows.findIndex(({ id }) => id === chosen);
  const next = rows[place < 0 ? 0 : place + by];
  return next && open(next.id);
}

function filter(name, all, counts) {
  const onchange = ({ target }) => {
    filters[name] = target.value;
    address.set(name, target.value || null);
    return load();
  };
  const choices = [["", all], ...counts.map(([one, count]) => [one, `${one} (${count})`])];
  return Object.assign(select({ name, ariaLabel: all, onchange }, choices), { value: filters[name] });
}

function tableRow(mistake, severalTargets) {
  const { id, subject, path, onset, label, prediction, target, quality, start, stop, windows } = mistake;
  const extent = windows > 1 ? `, the worst of ${windows} windows from ${clock(start)} to ${clock(stop)}` : "";
  const remarks = [`${subject} at ${clock(onset)}`, windows > 1 && `wrong for ${Math.round(stop - start)} s`, quality !== "ok" && quality];
  const outcome = `${severalTargets ? `${target}: ` : ""}${value(label)} → ${value(prediction)}`;
  const last = target ? `${prediction > label ? "+" : "−"}${value(Math.abs(prediction - label))}` : probability(mistake.probability);
  const row = element(
    "tr",
    { tabIndex: 0, title: `${path} at ${clock(onset)}${extent}`, onclick: () => open(id) },
    element("td", {}, outcome, minor(remarks.filter(Boolean).join(" · "), "span")),
    element("td", {}, last),
  );
  row.dataset.id = id;
  row.onkeydown = (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    row.click();
  };
  return row;
}

async function load() {
  const asked = JSON.stringify(filters);
  const run = await get("mistakes", filters);
  if (asked !== JSON.stringify(filters)) return run;
  rows = run.rows;
  const headings = run.ofClasses ? ["True → predicted", "Probability"] : ["True → estimated", "Error"];
  const severalTargets = !run.ofClasses && run.groups.length > 1;
  const order = `${run.ofClasses ? "Surest" : "Furthest off"} first, three of each subject at a time.`;
  const rest = run.total > rows.length && `These are the first ${rows.length} of ${number(run.total)}.`;
  panel.replaceChildren(
    element(
      "div",
      {},
      element("p", { className: "finding" }, run.finding),
      run.simulated && note("This run is on simulated data, so it has no files to show."),
      element(
        "div",
        { className: "row" },
        filter("subject", "All subjects", run.subjects),
        run.groups.length > 1 && filter("group", run.ofClasses ? "All true classes" : "All targets", run.groups),
      ),
      element("p", { className: "minor" }, `${order} `, element("kbd", {}, ","), " and ", element("kbd", {}, "."), " step through them."),
      element(
        "table",
        {},
        element("thead", {}, element("tr", {}, ...headings.map((text) => element("th", {}, text)))),
        element("tbody", {}, ...rows.map((row) => tableRow(row, severalTargets))),
      ),
      minor(rows.length ? rest : "There is no such mistake."),
    ),
  );
  highlight();
  return run;
}

addOverlay((context, page) => {
  if (marked?.recording !== state.recording?.id || !marked) return;
  const { onset, duration } = marked.mistake;
  const [left, right] = [page.x(onset), page.x(onset + duration)];
  if (right < page.left || left > page.right) return;
  context.fillStyle = `${MARK}14`;
  context.fillRect(left, page.top, right - left, page.bottom - page.top);
  context.fillStyle = MARK;
  for (const x of [left, right]) context.fillRect(x - 1, page.top, 2, page.bottom - page.top);
  const text = inWords(marked.mistake);
  context.font = "600 12px system-ui, sans-serif";
  const width = context.measureText(text).width + 12;
  const x = Math.max(Math.min(left, page.right - width), page.left);
  context.fillRect(x, page.bottom - 20, width, 20);
  Object.assign(context, { fillStyle: "#fff", textAlign: "left", textBaseline: "middle" });
  context.fillText(text, x + 6, page.bottom - 10);
});

subscribe("launch", async ({ launch }) => {
  if (!launch.run) return;
  bindKeys("Mistakes", ".", "Next mistake", () => step(1));
  bindKeys("Mistakes", ",", "Previous mistake", () => step(-1));
  panel.replaceChildren(minor("Reading the run…"));
  const [remembered, isReload] = [address.get("mistake"), address.get("recording")];
  const run = await load().catch((error) => {
    if (!(error instanceof ShownError)) throw error;
    panel.replaceChildren(note(error.message, true));
  });
  if (remembered) await open(+remembered, { move: !isReload });
  else if (run && !run.simulated && !isReload) await step(1);
});
