// The tab Analyse: starting an analysis, the results that are kept, and the one that is shown.

import { element, find } from "../common.js";
import { asking, download, followJob, get, post } from "./api.js";
import { button, minor } from "./controls.js";
import { say, warningList } from "./dialogs.js";
import { onDrop, showRecording } from "./files.js";
import { selectedEvent, step } from "./review_actions.js";
import { currentReview } from "./review_saving.js";
import { chooseAnalysis } from "./run_dialog.js";
import { address, state, subscribe, update } from "./state.js";

const FIRST_TRACES_MILLISECONDS = 3000;
const panel = find("#analyse");
const followed = new Set();
let kept = [];

function downloadButton(analysis, { name, title }) {
  const route = `recordings/${state.recording.id}/analyses/${analysis.id}/download`;
  return button(`↓ ${title}`, async ({ currentTarget }) => {
    Object.assign(currentTarget, { disabled: true, textContent: "Preparing…" });
    try {
      await download(route, { query: { name } }, name);
    } finally {
      Object.assign(currentTarget, { disabled: false, textContent: `↓ ${title}` });
    }
  }, { title: name });
}

function section(heading, lines, className = "") {
  const items = lines.map((line) => element("li", {}, line));
  return items.length > 0 && element("section", { className }, element("h2", {}, heading), element("ul", {}, ...items));
}

function result(analysis) {
  const { kind, finding, explanation, warnings, grounds, settings, downloads, eventCount } = analysis;
  const toEvents = async () => {
    update({ tab: "events" });
    await currentReview().sync(); // The list may still be that of the analysis before.
    if (!selectedEvent()) step(1);
  };
  return element(
    "article",
    { className: "result" },
    element("p", { className: "finding" }, finding),
    explanation && element("p", {}, explanation),
    ...warningList(warnings),
    element(
      "div",
      { className: "row" },
      eventCount > 0 && button("Review", toEvents, { className: "primary" }),
      ...downloads.map((one) => downloadButton(analysis, one)),
    ),
    kind === "detector" ? section(grounds[0], grounds.slice(1)) : section("How far it holds", grounds),
    section("Run with", settings, "settings"),
  );
}

function keptRow(analysis) {
  const shown = analysis.id === state.analysis?.id;
  const toggle = () => update({ analysis: shown ? null : analysis });
  const remove = () => refresh(post(`recordings/${state.recording.id}/analyses/${analysis.id}/remove`));
  const title = shown ? "Hide it" : "Show it";
  return element(
    "li",
    {},
    button(analysis.title, toggle, { ariaPressed: shown, className: "title", title }),
    button("×", remove, { className: "quiet", title: "Discard", ariaLabel: `Discard ${analysis.title}` }),
  );
}

function draw() {
  if (!state.recording) return;
  const invitation = "A predictor says which state the signal is in. A detector finds events such as spikes or spindles.";
  panel.replaceChildren(
    element(
      "div",
      {},
      kept.length > 0 && element("ul", { className: "kept" }, ...kept.map(keptRow)),
      state.analysis && result(state.analysis),
      !kept.length && minor(invitation),
      button(kept.length ? "Run another…" : "Run a predictor or detector…", () => choose(), {
        className: kept.length ? "again" : "again primary",
      }),
    ),
  );
}

// Takes the server's list, and shows the analysis with the id `wanted` if it is still kept.
async function refresh(request, wanted = state.analysis?.id) {
  const recording = state.recording.id;
  const { analyses, running } = await request;
  if (state.recording.id !== recording) return null;
  kept = analyses;
  wanted = typeof wanted === "function" ? wanted() : wanted;
  if (wanted !== state.analysis?.id || !kept.some(({ id }) => id === wanted)) {
    update({ analysis: kept.find(({ id }) => id === wanted) ?? null });
  }
  draw();
  return running;
}

const listing = () => get(`recordings/${state.recording.id}/analyses`);

function follow(job) {
  followed.add(job.id);
  return followJob(job);
}

// `from` is the recording that the job was started on. An answer about its unit has opened it anew.
function show({ recording, analysis, dropped }, from) {
  if (dropped.length) say(`To save memory, this was discarded: ${dropped.join(", ")}.`);
  if (![from, recording.id].includes(state.recording.id)) {
    return say(`${analysis.title} has finished on ${recording.name}. Open that again to see it.`);
  }
  showRecording(recording, { view: state.view, analysis, tab: "analyse" });
}

async function run(route, values) {
  const from = state.recording.id;
  const attempt = async (answers) => follow(await post(`recordings/${from}/${route}`, answers));
  show(await asking(attempt, values), from);
}

async function choose(file) {
  await run(...(await chooseAnalysis(kept, file)));
}

function firstTraces() {
  const traces = find("#traces");
  return new Promise((resolve) => {
    if (traces.dataset.drawn) resolve();
    const observer = new MutationObserver(() => resolve(observer.disconnect()));
    observer.observe(traces, { attributeFilter: ["data-drawn"] });
    setTimeout(resolve, FIRST_TRACES_MILLISECONDS);
  });
}

// The predictor of the command line runs once, and not again after a reload.
async function runLaunched({ launch, recording }) {
  const isMeant = launch.predictor && [null, recording.path].includes(launch.recording) && !launch.run;
  if (!isMeant || address.get("launched")) return;
  address.set("launched", 1);
  await firstTraces();
  if (state.recording.id === recording.id) await run("predict", { source: "launch" });
}

subscribe("recording", async ({ recording }) => {
  const remembered = address.get("analysis");
  kept = [];
  const wanted = () => state.analysis?.id ?? (kept.find(({ id }) => id === remembered) ?? kept.at(-1))?.id;
  const running = await refresh(listing(), wanted);
  if (!running) return;
  for (const job of running.filter(({ id }) => !followed.has(id))) {
    follow(job).then((finished) => show(finished, recording.id));
  }
  if (!kept.length && !running.length) await runLaunched(state);
});

subscribe("analysis", async ({ analysis }, changed) => {
  if (analysis) address.set("analysis", analysis.id);
  // A new result is drawn only once it is in the list above it, or its buttons would move.
  const isNew = analysis && !kept.some(({ id }) => id === analysis.id);
  if (isNew && !changed.includes("recording")) await refresh(listing(), () => state.analysis?.id);
  else draw();
});

find("#run").onclick = () => choose();
onDrop("predictor", choose);
