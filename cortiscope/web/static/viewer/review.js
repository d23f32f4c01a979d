// The Events tab: the count of what is left, the selected event with its buttons, and the keys.

import { counted, element, find, number } from "../common.js";
import { asking, request, showProgress } from "./api.js";
import { say } from "./dialogs.js";
import { chooseFile, onDrop } from "./files.js";
import { bindKeys } from "./keys.js";
import { addMark, clear, judge, moveNearerEdge, nudge, revert, select, selectedEvent, step } from "./review_actions.js";
import { showExport } from "./review_export.js";
import { pointedTime, takeDrags } from "./review_overlay.js";
import { currentReview } from "./review_saving.js";
import { drawRows, lengthLabel, listed, onRowClick, scrollToRow, sourceName, table, updateTable } from "./review_table.js";
import { address, state, subscribe, update } from "./state.js";
import { timeLabel } from "./times.js";
import { VERDICTS } from "./verdicts.js";

// As in sleep scoring programs. The first key of each is the one that its button shows.
const STAGE_KEYS = { W: "w0", N1: "1", N2: "2", light: "2", NREM: "2", sleep: "2", N3: "3", REM: "r54" };
let summary = { counts: {}, labels: [], hasChannels: false };
let labels = []; // in the order of their keys, which does not change during a review
let markLabel = null;

function button(id, text, key, onclick, title = "") {
  return element("button", { id, onclick, title }, text, key && element("kbd", {}, key));
}

const left = element("strong", { id: "to-review" });
const tally = element("span", { className: "minor" });
const progress = element("progress");
const [undo, redo] = [button("undo", "Undo", "Z", () => revert("undo")), button("redo", "Redo", "Y", () => revert("redo"))];
const facts = element("p", { id: "event-facts" });
const labelInput = element("input", { id: "event-label", ariaLabel: "Label", maxLength: 200, autocomplete: "off", placeholder: "Label" });
const suggestions = element("datalist", { id: "event-labels" });
const labelButtons = element("div", { id: "event-relabel", className: "row" });
const clearButton = button("clear", "", "", clear, "Delete a mark, or make an event unreviewed again (Delete key)");
const ofSelected = element(
  "fieldset",
  {},
  element(
    "div",
    { className: "row" },
    button("accept", "✓ Accept", "A", () => judge({ status: "accepted" })),
    button("reject", "✕ Reject", "X", () => judge({ status: "rejected" })),
    clearButton,
  ),
  element("div", { className: "row" }, labelInput, element("kbd", { title: "Type a label" }, "L"), suggestions),
  labelButtons,
  element(
    "div",
    { className: "row edges" },
    "Start",
    button("start-earlier", "◂", "S", () => nudge("start", -1), "Start earlier"),
    button("start-later", "▸", "D", () => nudge("start", 1), "Start later"),
    "End",
    button("end-earlier", "◂", "F", () => nudge("end", -1), "End earlier"),
    button("end-later", "▸", "G", () => nudge("end", 1), "End later"),
  ),
);
const steps = [button("previous", "Previous", "P", () => step(-1)), button("next", "Next", "N", () => step(1))];
const empty = element("p", { id: "no-events" }, "No events yet. Drag on the traces to add a mark, run a predictor or a detector, or open a file of events.");
const card = element("div", { id: "event-card" }, facts, ofSelected);
const fileName = element("span", { className: "minor" });
const closeFile = element("button", { className: "quiet", ariaLabel: "Close the file of events", onclick: () => listFile(null) }, "×");
const openFile = button("open-events", "Open events…", "", async () => listFile(await chooseFile("events", "Open a file of events")));
const saved = element("span", { id: "saved", className: "tag", role: "status", hidden: true });
const unsaved = element("p", { id: "unsaved", role: "alert", hidden: true });

labelInput.setAttribute("list", suggestions.id);
find("#events").append(
  element("div", { className: "row count" }, left, tally),
  progress,
  element("div", { className: "row steps" }, ...steps, undo, redo),
  card,
  empty,
  table,
  element("div", { className: "row file" }, openFile, fileName, closeFile),
);
find("#open").before(saved);
find("body > header").after(unsaved);
find("#export").onclick = showExport;

// A predictor's classes come first, and then the other labels in the order in which they appeared.
function updateLabels() {
  const { facts, stages } = currentReview();
  const named = [...facts.classes.filter((name) => name !== facts.background), ...(facts.classes.length ? [facts.background] : [])];
  const present = new Set([...named, ...summary.labels, facts.background, ...stages.keys()].filter((name) => name && name !== "mark"));
  const ordered = [...new Set([...named, ...labels, ...present])].filter((label) => present.has(label));
  if (JSON.stringify(ordered) === JSON.stringify(labels)) return;
  labels = ordered;
  suggestions.replaceChildren(...labels.slice(0, 200).map((value) => element("option", { value })));
}

// Returns [keys, label] pairs. Among sleep stages, the keys are those of the stages.
function labelKeys(event = selectedEvent()) {
  const stages = currentReview()?.stages ?? new Map();
  if (event?.stage || (stages.size && labels.every((label) => stages.has(label)))) {
    const inOrder = Object.entries(STAGE_KEYS).map(([stage, keys]) => [keys, labels.find((label) => stages.get(label) === stage)]);
    return inOrder.filter(([, label]) => label);
  }
  return labels.filter((label) => !stages.has(label)).slice(0, 9).map((label, index) => [`${index + 1}`, label]);
}

const labelFor = (key) => labelKeys().find(([keys]) => keys.includes(key.toLowerCase()))?.[1];

function relabel(label) {
  if (selectedEvent()?.source === "marks" && !currentReview().stages.has(label)) markLabel = label;
  judge({ label }, selectedEvent()?.source !== "marks");
}

function typeLabel() {
  update({ tab: "events" });
  if (!selectedEvent()) step(1);
  labelInput.focus();
  labelInput.select();
}

// An analysis has given the mark its label, and the keys must go on working. Otherwise it needs one.
function labelNewMark() {
  if (state.analysis && selectedEvent().label !== "mark") return update({ tab: "events" });
  typeLabel();
  labelInput.isNewMark = true;
}

// The label is saved on Enter and on leaving the field, for the event that it was typed for.
labelInput.onfocus = () => (labelInput.event = selectedEvent());
labelInput.onkeydown = ({ key, isComposing, ctrlKey, metaKey }) => {
  if (key === "Escape") labelInput.event = null;
  // Until something is typed, the keys that turn a page or undo still do.
  const isCommand = /^(Arrow(Left|Right)|Page)/.test(key) || ((ctrlKey || metaKey) && key === "z");
  const leaves = ["Enter", "Escape"].includes(key) || (isCommand && labelInput.isNewMark);
  if (leaves && !isComposing) labelInput.blur();
};
labelInput.oninput = labelInput.onpointerdown = () => (labelInput.isNewMark = false);
labelInput.onblur = () => {
  labelInput.isNewMark = false;
  const [event, typed] = [labelInput.event, labelInput.value.trim()];
  labelInput.event = null;
  const asStage = typed.length === 1 && currentReview()?.stages.has(labelFor(typed)) && labelFor(typed);
  const label = asStage || (labels.find((known) => typed.length > 1 && known.toLowerCase() === typed.toLowerCase()) ?? typed);
  if (event?.id === state.selected && typed && typed !== event.label.replace(/[\r\n]/g, "").trim()) relabel(label);
  showCard();
};

function showCard() {
  const event = selectedEvent();
  ofSelected.disabled = !event;
  card.hidden = !state.events.length;
  const where = event && [timeLabel(state.recording, event.onset, 1), lengthLabel(event.duration), event.channel, sourceName(event.source)];
  const verdict = event && element("span", { className: `tag ${event.status}` }, `${VERDICTS[event.status].sign} ${event.status}`);
  facts.title = event ? where.filter(Boolean).join(" · ") : "";
  facts.replaceChildren(...(event ? [verdict, ` ${facts.title}`] : ["Press N to start, or click an event."]));
  if (document.activeElement !== labelInput) labelInput.value = event?.label ?? "";
  clearButton.textContent = event?.source === "marks" ? "Delete" : "Reset";
  clearButton.disabled = event?.status === "unreviewed";
  const choices = labelKeys(event);
  const signature = JSON.stringify([choices, event?.label]);
  if (signature === labelButtons.signature) return;
  labelButtons.signature = signature;
  const buttons = choices.map(([keys, label]) =>
    element("button", { title: `Relabel as ${label}`, ariaPressed: label === event?.label, onclick: () => relabel(label) },
      element("span", {}, label), element("kbd", {}, keys[0].toUpperCase())),
  );
  labelButtons.replaceChildren(...buttons);
}

function showCount() {
  const { unreviewed = 0, accepted = 0, rejected = 0 } = summary.counts;
  const [all, rows] = [state.events.length, listed()];
  const inList = rows.length < all ? ` (${number(rows.filter(({ status }) => status === "unreviewed").length)} in this list)` : "";
  left.textContent = unreviewed ? `${number(unreviewed)} left to review${inList}` : all ? "All reviewed" : "Events";
  tally.textContent = tally.title = all ? `${number(accepted)} accepted, ${number(rejected)} rejected` : "";
  Object.assign(progress, { max: all || 1, value: all - unreviewed, hidden: !all });
  empty.hidden = all > 0;
  for (const one of steps) one.disabled = !rows.length;
}

function showSaving() {
  const { waiting, failure, file, cutShort } = state.saving;
  const { history, eventsFile, facts } = currentReview();
  saved.hidden = !(failure || waiting || facts.revision);
  saved.className = `tag ${failure ? "bad" : waiting ? "" : "good"}`;
  saved.textContent = failure ? (waiting ? "NOT SAVED" : "Cannot save") : waiting ? "Saving…" : "✓ Saved";
  saved.title = failure || `The review is in ${file}`;
  const lost = `${counted(waiting, "change")} ${waiting === 1 ? "is" : "are"} NOT SAVED. ${failure} This browser keeps what is waiting, and saves it once the viewer can.`;
  const text = failure && waiting ? lost : facts.problem ? `Changes to the review cannot be saved. ${facts.problem}` : "";
  unsaved.hidden = !text;
  if (unsaved.textContent !== text) unsaved.textContent = text;
  if (cutShort && !saved.toldOfCut) say(`The last change in ${file} was cut short, as by a crash, and is lost. All earlier ones are here.`, { error: true });
  saved.toldOfCut = cutShort;
  [undo.disabled, redo.disabled] = [!history.undo.length, !history.redo.length];
  fileName.textContent = fileName.title = eventsFile?.name ?? "";
  closeFile.hidden = !eventsFile;
}

async function readEvents(review, path, answers) {
  const reading = new AbortController();
  const shown = showProgress("Reading events", () => reading.abort());
  try {
    const reply = await request(`${review.path}/events`, { body: { ...answers, path }, signal: reading.signal });
    return { ...(await reply.json()), answers: new URLSearchParams(Object.entries(answers).filter(([, value]) => value !== null)) };
  } finally {
    shown.remove();
  }
}

function rememberFile({ eventsPath, eventsFile }) {
  address.set("events", eventsPath);
  address.set("read", eventsFile?.answers.toString() || null);
}

// `answers` are those that the page has had about the file before.
async function listFile(path, answers = {}) {
  const review = currentReview();
  if (!review) return say("Open a recording first, and then its events.", { error: true });
  review.eventsFile = path && (await asking((answers) => readEvents(review, path, answers), answers));
  review.eventsPath = path ?? "";
  if (review.isShown) rememberFile(review);
  if (review.eventsFile?.warnings.length) say(review.eventsFile.warnings.join(" "), { error: true });
  await review.sync();
}

// The address names the file of events after a reload. If it is empty, the user has closed the file.
let isFirst = true;
subscribe("recording", ({ recording, launch }) => {
  const review = currentReview();
  const isLaunched = launch?.recording ? recording.path === launch.recording : isFirst;
  const path = (isFirst ? address.get("events") : review.eventsPath) ?? (isLaunched ? launch?.events : null);
  const answers = Object.fromEntries(new URLSearchParams((isFirst && address.get("read")) || ""));
  isFirst = false;
  rememberFile(review);
  return path && !review.eventsFile ? listFile(path, answers) : null;
});
subscribe(["recording", "analysis"], () => (markLabel = null));
subscribe("events", () => (summary = updateTable()));
subscribe(["events", "saving"], updateLabels);
subscribe(["events", "listing"], showCount);
subscribe(["events", "selected", "saving"], showCard);
subscribe(["selected", "tab"], () => (selectedEvent() ? scrollToRow(selectedEvent()) : drawRows()));
subscribe("saving", showSaving);
onRowClick((id) => {
  document.activeElement?.blur();
  select(currentReview().events.get(id));
});
onDrop("events", (path) => listFile(path).then(() => update({ tab: "events" })));

function newMark(point) {
  const { stages, facts } = currentReview();
  const usual = labels.find((label) => !stages.has(label) && label !== facts.background);
  const isDetector = state.analysis ? state.analysis.kind === "detector" : summary.hasChannels;
  return { label: markLabel ?? usual ?? "mark", onChannel: isDetector !== Boolean(point?.event.shiftKey) };
}
takeDrags(newMark, labelNewMark);

function markPage(label) {
  addMark(state.view.start, state.view.start + state.view.seconds, label);
}

function bind(keys, meaning, action, repeats = false) {
  // A key that is held down must not judge a hundred events unseen.
  bindKeys("Review", keys, meaning, (event) => state.recording && (repeats || !event.repeat) && action(event));
}

bind("n", "Next event", () => step(1), true);
bind("p", "Previous event", () => step(-1), true);
bind("a", "Accept, and go on", () => judge({ status: "accepted" }));
bind("x", "Reject, and go on", () => judge({ status: "rejected" }));
bind([..."123456789"], "Relabel, and go on", ({ key }) => labelFor(key) && relabel(labelFor(key)));
bind(["w", "0"], "Score a sleep epoch as wake", ({ key }) => labelFor(key) && relabel(labelFor(key)));
bind("r", "Score a sleep epoch as REM, or reject any other event", () =>
  labelFor("r") ? relabel(labelFor("r")) : selectedEvent()?.stage || judge({ status: "rejected" }),
);
bind("l", "Type a label", typeLabel);
bind(["s", "d"], "Start earlier, or later", ({ key }) => nudge("start", key.toLowerCase() === "s" ? -1 : 1), true);
bind(["f", "g"], "End earlier, or later", ({ key }) => nudge("end", key.toLowerCase() === "f" ? -1 : 1), true);
bind("e", "Move the nearer edge to the pointer", () => moveNearerEdge(pointedTime()));
bind("m", "Mark the whole page (or drag on the traces)", () => labelNewMark(markPage(newMark().label)));
bind("b", "Mark the whole page as background", () => markPage(currentReview().facts.background || "background"));
bind(["Delete", "Backspace"], "Delete a mark, or take back a verdict", clear);
bind(["z", "Ctrl+z"], "Undo", () => revert("undo"), true);
bind(["y", "Ctrl+y", "Ctrl+Shift+z"], "Redo", () => revert("redo"), true);
