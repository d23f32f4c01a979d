// The viewer's frame: it starts each part, fills the header, and switches the tabs.

import { counted, find } from "../common.js";
import { get } from "./api.js";
import { button, factList } from "./controls.js";
import { ask, dialog, warningList } from "./dialogs.js";
import { chooseFile, openRecording, showRecording, showWelcome } from "./files.js";
import { bindKeys, showKeys } from "./keys.js";
import { address, state, subscribe, update } from "./state.js";
import { timeLabel } from "./times.js";
import "./traces.js";
import "./toolbar.js";
import "./overview.js";
import "./explanation.js";
import "./analyses.js";
import "./mistakes.js";
import "./review.js";

function length(seconds) {
  if (seconds < 120) return `${+seconds.toPrecision(3)} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
}

function factsOf(recording) {
  const { channels, sfreq, duration, date, clock } = recording;
  const start = [date, clock != null && timeLabel(recording, 0)].filter(Boolean).join(" ");
  return {
    Channels: counted(channels.length, "channel"),
    Rate: `${+sfreq.toPrecision(6)} Hz`,
    Length: length(duration),
    Start: start,
  };
}

async function showDetails() {
  const { path, channels, gaps, equipment, warnings, fields, options } = state.recording;
  const bad = channels.filter(({ bad }) => bad).map(({ name }) => name);
  const rows = Object.entries({
    File: path,
    ...factsOf(state.recording),
    Gaps: gaps.length,
    "Marked bad": bad.join(", "),
    Equipment: equipment,
  }).filter(([, value]) => value);
  const change = button("Change how it is read…", () => box.close("change"));
  const box = dialog(state.recording.name, [factList(rows, { className: "details" }), ...warningList(warnings), change]);
  if (!(await box)) return;
  const title = "How is the file to be read?";
  await openRecording(path, await ask({ title, fields }, options), { view: state.view });
}

function showHeader({ recording }) {
  const { name, warnings } = recording;
  document.body.classList.add("opened");
  document.title = `${name} – cortiscope`;
  Object.assign(find("#welcome"), { hidden: true }).replaceChildren();
  find("#name").textContent = name;
  find("#facts").textContent = Object.values(factsOf(recording)).filter(Boolean).join(" · ");
  // A warning that puts the signal in doubt is spelt out.
  const grave = warnings.find(({ gravity }) => gravity === "grave");
  Object.assign(find("#warnings"), {
    hidden: !warnings.length,
    className: `tag ${grave ? "bad" : "caution"}`,
    textContent: counted(warnings.length, "warning"),
  });
  Object.assign(find("#doubt"), { hidden: !grave, textContent: grave?.text ?? "" });
  find("#details").hidden = find("#run").disabled = find("#export").disabled = false;
  address.set("recording", recording.id);
}

function showTab() {
  for (const tab of document.querySelectorAll("[data-tab]")) {
    tab.ariaSelected = tab.dataset.tab === state.tab;
    tab.onclick = () => update({ tab: tab.dataset.tab });
    find(`#${tab.dataset.tab}`).hidden = tab.dataset.tab !== state.tab;
  }
}

async function open() {
  await openRecording(await chooseFile("recording", "Open a recording"));
}

async function start() {
  const [id, tab] = [address.get("recording"), address.get("tab")];
  const view = { start: +address.get("start") || 0, seconds: +address.get("seconds") || 10 };
  const launch = await get("launch");
  document.body.classList.toggle("run", Boolean(launch.run));
  find("[data-tab=mistakes]").hidden = !launch.run;
  const tabs = [...document.querySelectorAll("[data-tab]:not([hidden])")].map(({ dataset }) => dataset.tab);
  update({ launch, tab: tabs.includes(tab) ? tab : launch.run ? "mistakes" : state.tab });
  try {
    if (id) showRecording(await get(`recordings/${encodeURIComponent(id)}`), { view });
    else if (launch.recording) await openRecording(launch.recording, launch.options);
  } finally {
    if (!state.recording) showWelcome(Boolean(launch.run));
  }
}

subscribe("tab", showTab);
subscribe("tab", ({ tab }) => address.set("tab", tab));
subscribe("recording", showHeader);
subscribe("view", ({ view }) => {
  address.set("start", +view.start.toFixed(3));
  address.set("seconds", +view.seconds.toFixed(3));
});
addEventListener("hashchange", () => location.reload());

find("#open").onclick = open;
find("#help").onclick = showKeys;
find("#details").onclick = find("#warnings").onclick = find("#doubt").onclick = showDetails;
bindKeys("General", "Ctrl+o", "Open a recording", open);
bindKeys("General", "?", "Show these keys", showKeys);
showTab();
start();
