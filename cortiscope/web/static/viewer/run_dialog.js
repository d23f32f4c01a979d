// The dialog Run: the predictors and detectors on the left, and the card or form of one on the right.

import { element } from "../common.js";
import { get } from "./api.js";
import { baseName, button, factList, minor, note } from "./controls.js";
import { detectorForm } from "./detector_form.js";
import { Cancelled, dialog, ShownError, warningList } from "./dialogs.js";
import { chooseFile } from "./files.js";
import { state } from "./state.js";

const files = []; // the predictors that were chosen or dropped on this page
let lastChoice = null;

const fileName = (path) => baseName(path.replace(/[\\/]predictor\.zip$/, ""));

// Each form has a `node`, a `route`, the `values` to send there, and says whether it `canRun`.
async function predictorForm(chosen) {
  const card = await get(`recordings/${state.recording.id}/card`, chosen);
  const inputs = [];
  const option = (name, label, properties = { type: "checkbox" }) => {
    inputs.push(element("input", { name, ...properties }));
    const parts = properties.type === "checkbox" ? [inputs.at(-1), label] : [label, inputs.at(-1)];
    return element("label", { className: "option" }, ...parts);
  };
  const lacking = element(
    "div",
    { className: "note" },
    `This recording has no ${card.missing}.`,
    card.canRename && option("matchChannels", "Ask me whether it has them under other names", { type: "checkbox", checked: true }),
  );
  const node = element(
    "div",
    { className: "card" },
    element("h1", {}, card.name, " ", minor(card.version, "span")),
    element("p", {}, card.purpose),
    ...warningList(card.doubts),
    card.missing && lacking,
    factList(card.leading),
    element("details", {}, element("summary", {}, "The rest of its card"), factList(card.further)),
    element(
      "details",
      {},
      element("summary", {}, "Options"),
      option("guess", "Also guess where the signal is unlike its training data"),
      card.takesHindsight && option("hindsight", "Smooth with hindsight, which it was not tested with"),
      state.recording.channels.some(({ bad }) => bad) && option("useBadChannels", "Use the channels that are marked bad"),
      card.takesThreshold && option("threshold", "Another threshold, from 0 to 1", { type: "number", min: 0, max: 1, step: "any" }),
    ),
  );
  const given = ({ name, type, checked, value }) => [name, (type === "checkbox" ? checked : value) || null];
  return { node, route: "predict", canRun: () => true, values: () => ({ ...chosen, ...Object.fromEntries(inputs.map(given)) }) };
}

// Returns the route and the values of what the user chose to run, or throws Cancelled.
export async function chooseAnalysis(kept, dropped) {
  const [predictors, detectors] = [element("div"), element("div", {}, minor("Loading…"))];
  const pane = element("div", { className: "pane" }, minor("Choose a predictor or a detector."));
  const list = element("nav", {}, element("h2", {}, "Predictors"), predictors, element("h2", {}, "Detectors"), detectors);
  const closed = dialog("Run on this recording", [element("div", { className: "chooser" }, list, pane)], {
    buttons: { run: "Run" },
    dismiss: "Cancel",
    wide: true,
  });
  const runButton = pane.closest("dialog").querySelector("footer .primary");
  let form = null, pressed = null;
  const enable = () => (runButton.disabled = !form?.canRun());
  pane.oninput = enable;
  enable();

  function entry(key, title, remark, makeForm) {
    const node = element("button", { type: "button", className: "quiet", title: remark }, title, remark && minor(remark, "span"));
    node.onclick = async () => {
      if (pressed) pressed.ariaPressed = false;
      node.ariaPressed = true;
      pressed = node;
      form = null;
      lastChoice = key;
      enable();
      pane.replaceChildren(minor("Loading…"));
      const made = await makeForm().catch((error) => {
        if (!(error instanceof ShownError)) throw error;
        return { node: note(error.message, true), canRun: () => false };
      });
      if (pressed !== node) return;
      pane.replaceChildren((form = made).node);
      enable();
    };
    if (key === lastChoice && !pressed) node.click();
    return node;
  }

  const predictor = (source, name, title, remark = "") =>
    entry(`${source} ${name}`, title, remark, () => predictorForm({ source, predictor: name }));
  const browse = button("From a file or run…", async () => addFile(await chooseFile("predictor", "Choose a predictor")), { className: "browse" });
  function addFile(path) {
    const known = [...predictors.children].find((node) => node.title === path);
    if (known) return known.click();
    files.push(path);
    browse.before(predictor("file", path, fileName(path), path));
    if (pressed !== browse.previousSibling) browse.previousSibling.click();
  }

  const launched = state.launch.predictor;
  if (launched) predictors.append(predictor("launch", launched, fileName(launched), "From the command line"));
  predictors.append(...files.map((path) => predictor("file", path, fileName(path), path)), browse);
  if (dropped) addFile(dropped);
  get("predictors").then(({ library, problems }) => {
    const remark = ({ person, purpose }) => (person ? `Adapted to ${person}. ${purpose}` : purpose);
    predictors.prepend(...library.map((one) => predictor("library", one.name, one.name, remark(one))));
    predictors.append(...problems.map((problem) => note(problem)));
  });
  get(`recordings/${state.recording.id}/detectors`).then((offer) => {
    const node = (one) => entry(one.kind, one.title, one.problem && "Cannot run on this file", async () => detectorForm(one, offer, kept));
    detectors.replaceChildren(...offer.detectors.map(node));
  });
  if (!(await closed)) throw new Cancelled();
  return [form.route, form.values()];
}
