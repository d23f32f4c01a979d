// The form of one detector. What is left empty takes the detector's default for this recording.

import { element } from "../common.js";
import { baseName, button, minor, note, select } from "./controls.js";
import { chooseFile } from "./files.js";
import { state } from "./state.js";

const MONTAGES = { recorded: "As recorded", bipolar: "Bipolar: double banana, or neighbouring contacts" };
const STAGES = { all: "All", "N2,N3": "N2 and N3", NREM: "NREM sleep", N2: "N2", N3: "N3", REM: "REM sleep", W: "Wake" };

function numberInput(name, placeholder) {
  return element("input", { name, type: "number", step: "any", min: 0, placeholder: placeholder ?? "" });
}

function field(label, ...controls) {
  for (const control of controls) if (control.name) control.ariaLabel ??= label;
  return element("div", { className: "field" }, element("span", {}, label), element("div", { className: "row" }, ...controls));
}

function channelChooser(brainChannels) {
  const boxes = state.recording.channels.map(({ name }) =>
    element("input", { type: "checkbox", value: name, checked: brainChannels.includes(name) }),
  );
  const ticked = () => boxes.filter(({ checked }) => checked).map(({ value }) => value);
  const isDefault = () => ticked().length > 0 && ticked().join("\n") === brainChannels.join("\n");
  const summary = element("summary");
  const count = () => {
    const names = ticked();
    const few = names.length > 3 ? `${names.length} channels` : names.join(", ") || "None";
    summary.textContent = isDefault() && names.length > 3 ? `All ${names.length} brain channels` : few;
  };
  const tick = (label, wanted) => button(label, () => {
    for (const box of boxes) box.checked = wanted.includes(box.value);
    node.dispatchEvent(new Event("input", { bubbles: true }));
  });
  const node = element(
    "details",
    { className: "channels", oninput: count },
    summary,
    element("div", { className: "row" }, tick("Brain channels", brainChannels), tick("None", [])),
    element("div", { className: "boxes" }, ...boxes.map((box) => element("label", { className: "option" }, box, box.value))),
  );
  count();
  return { node, any: () => ticked().length > 0, names: () => (isDefault() ? [] : ticked()) };
}

// A scorer's stages come before a predictor's. They are chosen at once only if the detector needs them.
function hypnogramChooser(detector, hasStages, kept) {
  const predicted = kept.filter(({ kind }) => kind === "stages").reverse();
  const known = [
    ...(hasStages ? [["annotations", "The recording's annotations"]] : []),
    ...predicted.map(({ id, title }) => [id, `Predicted: ${title}`]),
  ];
  const source = select({ name: "hypnogram" }, [["", "None"], ...known, ["file", "A file…"]]);
  const stages = select({ name: "stages" }, Object.entries(STAGES));
  const seconds = numberInput("stageSeconds", 30);
  const fileName = minor("", "span");
  const rows = [field("Hypnogram", source, fileName), field("Stages", stages), field("Each stage", seconds, "s, if the file has no times")];
  let path = null;
  const showRows = () => {
    [rows[1].hidden, rows[2].hidden] = [!source.value, source.value !== "file"];
    fileName.textContent = source.value === "file" ? baseName(path) : "";
  };
  source.onchange = async () => {
    try {
      if (source.value !== "file") return;
      source.value = "";
      path = await chooseFile("events", "Choose a hypnogram");
      source.value = "file";
    } finally {
      showRows();
    }
  };
  stages.value = detector.stages.join();
  if (stages.value !== "all" && known.length) source.value = known[0][0];
  showRows();
  const values = () => ({ hypnogram: source.value, hypnogramFile: path, stageSeconds: seconds.value, stages: stages.value.split(",") });
  return { rows, values: () => (source.value ? values() : {}) };
}

export function detectorForm(detector, { brainChannels, hasStages }, kept) {
  const { kind, title, purpose, problem, notes = [], band, threshold, thresholdUnit } = detector;
  const channels = channelChooser(brainChannels);
  const hypnogram = hypnogramChooser(detector, hasStages, kept);
  const montage = select({ name: "montage" }, Object.entries(MONTAGES));
  const [low, high] = [numberInput("low", band?.[0]), numberInput("high", band?.[1])];
  const least = numberInput("threshold", threshold);
  const node = element(
    "div",
    { className: "detector" },
    element("h1", {}, title),
    element("p", {}, purpose),
    problem && note(problem, true),
    ...notes.map((text) => note(text)),
    field("Channels", channels.node),
    field("Montage", montage),
    band && field("Band", low, "to", high, "Hz"),
    field("Threshold", least, `${thresholdUnit}; higher finds fewer`),
    ...hypnogram.rows,
  );
  // If only one end of the band is given, the other is the default that the form shows.
  const end = (input) => (low.value || high.value ? input.value || input.placeholder : "");
  return {
    node,
    route: "detect",
    canRun: () => channels.any() && (!problem || Boolean(low.value && high.value)),
    values: () => ({
      kind,
      channels: channels.names(),
      montage: montage.value,
      low: end(low),
      high: end(high),
      threshold: least.value,
      ...hypnogram.values(),
    }),
  };
}
