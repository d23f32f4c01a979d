// A view of the folders that the viewer was given, from which to choose a file.

import { element, number } from "../common.js";
import { post } from "./api.js";
import { button, minor, offer, select } from "./controls.js";

const NOUNS = { recording: "recordings", predictor: "predictors", events: "files of events" };
const REFUSALS = { outside: "a link that leads outside", unreadable: "cannot be read" };
let lastFolder = null;

function size(bytes) {
  if (bytes == null) return "";
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 3);
  return `${+(bytes / 1000 ** power).toPrecision(power ? 2 : 3)} ${["B", "kB", "MB", "GB"][power]}`;
}

function entryButton({ name, type, bytes, modified }, onclick) {
  const date = type === "file" && new Date(modified * 1000).toLocaleDateString([], { dateStyle: "medium" });
  return element(
    "button",
    { type: "button", className: `entry ${type}`, disabled: type in REFUSALS, onclick },
    element("span", {}, name),
    minor(type === "file" && size(bytes), "span"),
    minor(REFUSALS[type] ?? date, "span"),
  );
}

// `choose(path)` is called for a file of this `kind`: "recording", "predictor" or "events".
export function folderView(kind, choose) {
  const trail = element("nav", { ariaLabel: "Folder" });
  const roots = select({ ariaLabel: "Folders given", hidden: true });
  const search = element("input", { type: "search", placeholder: "Filter by name", ariaLabel: "Filter by name" });
  const list = element("div", { className: "entries" });
  const remark = minor("");
  let shown = lastFolder, latest = 0;

  async function show(folder, keepFocus = false) {
    const mine = ++latest;
    if (folder !== shown) search.value = "";
    let listing;
    try {
      listing = await post("folders", { folder, kind, search: search.value });
    } catch (error) {
      lastFolder = null;
      return Object.assign(remark, { textContent: error.message, className: "note bad" });
    }
    if (mine !== latest) return;
    shown = lastFolder = listing.trail.at(-1).path;
    offer(roots, listing.roots.map(({ name, path }) => [path, name]), listing.trail[0].path);
    roots.hidden = listing.roots.length < 2;
    trail.replaceChildren(...listing.trail.map(({ name, path }) => button(name, () => show(path), { className: "quiet", title: path })));
    list.replaceChildren(
      ...listing.entries.map((entry) =>
        entryButton(entry, () => (entry.type === "folder" ? show(entry.path) : choose(entry.path))),
      ),
    );
    list.scrollTop = 0;
    list.dataset.empty = search.value ? "No name contains this text." : `There are no ${NOUNS[kind]} here.`;
    const more = listing.more ? `And ${number(listing.more)} more. Filter by name to find them.` : "";
    Object.assign(remark, { textContent: more, className: "minor" });
    if (!keepFocus) search.focus();
  }

  roots.onchange = () => show(roots.value);
  search.oninput = () => show(shown, true);
  const view = element("div", { className: "folders" }, element("div", {}, roots, trail, search), list, remark);
  view.onkeydown = (event) => {
    const stops = [search, ...list.querySelectorAll("button:enabled")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.target === roots) return;
    if (step) stops[stops.indexOf(event.target) + step]?.focus();
    else if (event.key === "Enter" && event.target === search) stops[1]?.click();
    else return;
    event.preventDefault();
  };
  show(shown);
  return view;
}
