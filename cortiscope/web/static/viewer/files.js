// Choosing, dropping and opening files.

import { element, find } from "../common.js";
import { asking, followJob, post } from "./api.js";
import { baseName, button, minor } from "./controls.js";
import { ask, Cancelled, clearMessages, dialog, fieldKinds, say, ShownError } from "./dialogs.js";
import { folderView } from "./folders.js";
import { state, subscribe, update, viewWithin } from "./state.js";
import { droppedFiles, upload } from "./uploads.js";

const NOUNS = { recording: "recording", predictor: "predictor", events: "file of events" };
const handlers = {};
const waiting = []; // dropped before any recording was open
const leftAt = new Map(); // the view in which each recording was left
let chooser = null; // While a file is being chosen, it takes what is dropped.
let latestOpening = 0;

// `handler(path)` is called when a file of this kind, "predictor" or "events", has been dropped.
export function onDrop(kind, handler) {
  handlers[kind] = handler;
}

async function oneOf(paths, kind) {
  if (!paths.length) throw new ShownError(`This is no ${NOUNS[kind]} that cortiscope reads.`);
  if (paths.length === 1) return paths[0];
  const choices = paths.map((path) => [path, path.split(/[\\/]/).slice(-2).join("/")]);
  const fields = [{ name: "path", label: "File", kind: "choice", choices, suggestion: paths[0] }];
  return (await ask({ title: `Which ${NOUNS[kind]}?`, fields })).path;
}

// The folders to browse, and a way to send files from elsewhere to `take`.
function chooserParts(kind, choose, take) {
  const input = element("input", { type: "file", multiple: true, hidden: true });
  input.onchange = () => {
    const files = [...input.files].map((file) => [file.name, file]);
    input.value = "";
    return take(files);
  };
  const together = kind === "recording" ? ", or all the files that belong together," : "";
  const hint = minor(`or drop a file${together} on this page.`, "span");
  return [folderView(kind, choose), element("p", { className: "row" }, button("From elsewhere…", () => input.click()), hint, input)];
}

// Returns the path of a "recording", a "predictor" or a file of "events", or throws Cancelled.
export async function chooseFile(kind, title) {
  let sent = null;
  const take = (files) => {
    sent = files;
    box.close();
  };
  const parts = chooserParts(kind, (path) => box.close(path), take);
  const box = dialog(title, parts, { dismiss: "Cancel", wide: true });
  chooser = take;
  const path = await box;
  chooser = null;
  if (sent) return oneOf((await upload(sent))[kind], kind);
  if (!path) throw new Cancelled();
  return path;
}

fieldKinds.recording = ({ name, label, suggestion, required = true }) => {
  const shown = element("input", { name, required, placeholder: "None chosen", value: baseName(suggestion ?? "") });
  shown.onbeforeinput = (event) => event.preventDefault(); // A read-only input is never required.
  shown.onclick = async () => {
    field.value = await chooseFile("recording", label);
    shown.value = baseName(field.value);
  };
  const field = element("span", { className: "chosen", value: suggestion ?? "" }, shown, button("Choose…", shown.onclick));
  return field;
};

// Shows a recording as `Opened.describe` gave it. `changes` go into the same update of the state.
export function showRecording(recording, changes = {}) {
  if (state.recording) leftAt.set(state.recording.id, state.view);
  const view = viewWithin(recording, { start: 0, seconds: state.view.seconds, ...leftAt.get(recording.id), ...changes.view });
  if (recording.id === state.recording?.id) return update({ ...changes, view });
  const cleared = { analysis: null, events: [], selected: null, window: null };
  update({ ...cleared, ...changes, recording, view });
}

export async function openRecording(path, options = {}, changes = {}) {
  const mine = ++latestOpening;
  const attempt = async (options) => followJob(await post("recordings", { path, options }));
  const recording = await asking(attempt, options);
  if (mine !== latestOpening) return;
  clearMessages();
  showRecording(recording, changes);
}

async function openFiles(files) {
  const paths = await upload(files);
  const others = ["predictor", "events"].flatMap((kind) => paths[kind].map((path) => [kind, path]));
  if (paths.recording.length || !others.length) await openRecording(await oneOf(paths.recording, "recording"));
  if (state.recording) return handOver(others);
  waiting.push(...others);
  say(`Now open the recording that ${baseName(others[0][1])} is for.`);
}

async function handOver(files) {
  for (const [kind, path] of files) await handlers[kind]?.(path);
}

// After the other modules have taken in the new recording.
subscribe("recording", () => Promise.resolve().then(() => handOver(waiting.splice(0))));

export function showWelcome(forRun) {
  const title = element("h1", {}, forRun ? "A run's mistakes" : "Open a recording");
  const parts = forRun
    ? [element("p", {}, "Choose a window from the list on the right to see its trace.")]
    : chooserParts("recording", openRecording, openFiles);
  const caveat = "Your files stay on this computer. cortiscope is research software and no medical device.";
  const welcome = find("#welcome");
  welcome.replaceChildren(element("div", {}, title, ...parts), minor(caveat));
  welcome.hidden = false;
}

const carriesFiles = (event) => event.dataTransfer?.types.includes("Files");
const showTarget = (shown) => document.body.classList.toggle("dropping", shown);

for (const type of ["dragenter", "dragover"]) {
  addEventListener(type, (event) => {
    if (!carriesFiles(event)) return;
    event.preventDefault();
    showTarget(true);
  });
}
addEventListener("dragleave", ({ relatedTarget }) => relatedTarget || showTarget(false));
addEventListener("drop", async (event) => {
  showTarget(false);
  if (!carriesFiles(event)) return;
  event.preventDefault();
  const files = await droppedFiles(event.dataTransfer);
  if (!files.length) throw new ShownError("There are no files in this.");
  await (chooser ?? openFiles)(files);
});
