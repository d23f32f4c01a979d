// The dialog that exports a review, and shows beforehand what the file will hold.

import { counted, element, number } from "../common.js";
import { download, post } from "./api.js";
import { minor, note } from "./controls.js";
import { dialog, say } from "./dialogs.js";
import { currentReview } from "./review_saving.js";
import { lengthLabel } from "./review_table.js";
import { state } from "./state.js";

function option(input, text, hint) {
  const words = element("span", {}, text, hint && minor(hint, "span"));
  return element("label", { className: "option" }, input, words);
}

function contents({ counts, notes }) {
  if (!counts.length) {
    return [note("Nothing would be in the file. Accept or mark some events, or tick a box above.")];
  }
  const row = (tag, ...texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const rows = counts.map(({ label, rows, seconds }) => row("td", label, number(rows), lengthLabel(seconds)));
  const table = element("table", {}, row("th", "The file will hold", "Rows", "Time"), ...rows);
  return [table, ...notes.map((text) => note(text))];
}

export async function showExport() {
  const review = currentReview();
  await review.sync();
  const body = (choice) => ({ ...review.shown, unsaved: review.unsaved, ...choice });
  const first = await post(`${review.path}/preview`, body());
  const input = (type, name, more) => element("input", { type, name, ...more });
  const formats = ["tsv", "edf"].map((value, index) => input("radio", "format", { value, checked: !index }));
  const labels = Object.entries(first.labels).map(([value, checked]) => input("checkbox", "label", { value, checked }));
  const [unreviewed, readAll] = [input("checkbox", "unreviewed"), input("checkbox", "readAll")];
  const background = input("text", "background", { value: first.background, placeholder: "nothing" });
  const [left, summary] = [element("span"), element("div", { id: "export-summary" })];
  const choice = () => ({
    format: formats.find(({ checked }) => checked).value,
    labels: labels.filter(({ checked }) => checked).map(({ value }) => value),
    background: background.value,
    unreviewed: unreviewed.checked,
    readAll: readAll.checked,
  });

  function show(preview) {
    const rest = preview.predicts ? ", and the time in which the predictor found nothing" : "";
    left.textContent = `Also what I have not reviewed: ${counted(preview.unreviewed, "event")}${rest}`;
    summary.replaceChildren(...contents(preview));
    for (const button of summary.closest("form").querySelectorAll("footer [value]")) button.disabled = !preview.counts.length;
  }

  const form = element(
    "div",
    { id: "export-form" },
    element("div", { className: "row" }, option(formats[0], "BIDS events (.tsv)"), option(formats[1], "EDF+ annotations (.edf)")),
    element("h2", {}, "Accepted events and my marks, with these labels"),
    element("div", { className: "row labels" }, ...labels.map((box) => option(box, box.value))),
    option(unreviewed, left, "A model that learns from them learns their mistakes too."),
    element("h2", {}, "Background"),
    element("label", { className: "row" }, "Rejected events are written as", background),
    option(readAll, "I have read the whole recording: all time with no event is background", "Otherwise, time that nobody has judged is left out."),
    summary,
  );
  let latest = null;
  form.oninput = async ({ target }) => {
    if (target === readAll) background.value ||= "background";
    const asked = (latest = post(`${review.path}/preview`, body(choice())));
    const preview = await asked;
    if (asked === latest && form.isConnected) show(preview);
  };
  const buttons = { save: "Save beside the recording", download: "Download" };
  const closed = dialog("Export the review", [form], { buttons, dismiss: "Cancel" });
  show(first);
  const action = await closed;
  if (action === "save") say(`Saved ${(await post(`${review.path}/export`, body(choice()))).path}`);
  if (action !== "download") return;
  await download(`${review.path}/download`, { body: body(choice()) }, `${state.recording.name}.reviewed-events.${choice().format}`);
}
