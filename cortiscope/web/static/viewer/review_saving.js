// Keeps state.events and the saved review alike: sends each change, takes in those of other tabs,
// and holds on to what could not be saved until it can be.

import { sleep } from "../common.js";
import { post } from "./api.js";
import { withStorage } from "./controls.js";
import { say } from "./dialogs.js";
import { state, subscribe, update } from "./state.js";

const POLL_MILLISECONDS = 1500;
const MAX_UNDO = 1000;
const SLICE = 20_000;
const MAX_INSERTED = 50; // For more, sorting is quicker.
const UNSAVED = "cortiscope.unsaved.";

export const newId = () => crypto.randomUUID().replaceAll("-", "").slice(0, 16);
export const byOnset = (a, b) => a.onset - b.onset || (a.id < b.id ? -1 : 1);

// The place of an event in a sorted list, or where it would be.
export function placeIn(list, event, compare) {
  let [low, high] = [0, list.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (compare(list[middle], event) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

// A reloaded tab goes on with its undo history. A duplicated one inherits the storage, and must not.
const isReload = performance.getEntriesByType("navigation")[0]?.type === "reload";
const earlier = isReload && withStorage(() => JSON.parse(sessionStorage.getItem("cortiscope.review")));
const tab = earlier?.tab ?? newId();
let serial = earlier?.serial ?? 0;
const histories = earlier?.histories ?? {};
const reviews = new Map();

function eventOf([id, onset, duration, label, channel, status, source, score, found], stages) {
  found &&= { onset: found[0], duration: found[1], label: found[2] };
  return { id, onset, duration, label, channel, status, source, score, found, stage: stages.has(label) };
}

async function inSlices(items, take) {
  for (let first = 0; first < items.length; first += SLICE) {
    if (first) await sleep(0);
    items.slice(first, first + SLICE).forEach(take);
  }
}

const FIELDS = ["onset", "duration", "label", "channel", "status", "source", "score", "stage"];
const isSame = (a, b) => FIELDS.every((field) => a?.[field] === b?.[field]);

class Review {
  saved = new Map(); // the list as the server last gave it
  events = new Map(); // the same, with the changes that are on their way
  queue = [];
  facts = { classes: [], background: "", revision: 0 };
  stages = new Map();
  eventsFile = null;
  failure = "";
  lastChanged = null; // the ids that the last update of state.events was for, or null for all

  constructor(id) {
    this.path = `recordings/${id}/review`;
    this.history = histories[id] ??= { undo: [], redo: [] };
  }

  get isShown() {
    return this === currentReview();
  }

  // What the server needs to make the same list.
  get shown() {
    return { analysis: this.isShown ? state.analysis?.id : null, events: this.eventsFile?.id };
  }

  get unsaved() {
    return Object.assign({}, ...this.queue.map(({ events }) => events));
  }

  // `events` maps ids to events, or to null, which takes a mark or a verdict away.
  change(events) {
    const verdict = (id) => (this.events.get(id)?.status === "unreviewed" ? null : (this.events.get(id) ?? null));
    const before = Object.fromEntries(Object.keys(events).map((id) => [id, verdict(id)]));
    this.history.redo = [];
    this.#send({ events, seen: this.facts.revision }, before, "undo");
  }

  // `from` is "undo" or "redo". Returns the ids of the events. The server takes the change back by
  // its serial number, and the `events` only let the page show the result at once.
  revert(from) {
    const { serial, before, after } = this.history[from].pop();
    this.#send({ reverts: serial, events: before }, after, from === "undo" ? "redo" : "undo");
    return Object.keys(before);
  }

  // One request at a time, so that the changes arrive in their order.
  sync() {
    this.again = true;
    return (this.syncing ??= this.#syncUntilDone().finally(() => (this.syncing = null)));
  }

  #send(change, before, stack) {
    this.queue.push({ tab, serial: ++serial, ...change });
    this.history[stack] = [...this.history[stack].slice(-MAX_UNDO), { serial, before, after: change.events }];
    this.show(Object.keys(before));
    this.sync();
  }

  async #syncUntilDone() {
    while (this.again) {
      this.again = false;
      const change = this.queue[0];
      let reply = null;
      try {
        reply = await post(`${this.path}/sync`, { ...this.shown, tab, token: this.facts.token, change });
        this.failure = reply.unsaved ?? "";
      } catch (error) {
        this.failure = error.message;
      }
      const saved = reply && (await this.#savedAfter(reply));
      const done = change && !this.failure ? this.queue.shift() : null;
      if (reply?.refused) this.#forget(change, reply.refused);
      this.#take(reply, saved, Object.keys(done?.events ?? {}));
      this.again ||= !this.failure && this.queue.length > 0;
    }
  }

  #forget(change, message) {
    for (const name of ["undo", "redo"]) {
      this.history[name] = this.history[name].filter(({ serial }) => change.tab !== tab || serial !== change.serial);
    }
    say(message, { error: true });
  }

  // A long list is taken in slices, between which the page can answer to keys.
  async #savedAfter({ whole, changed, removed, stages }) {
    const [saved, staged] = [whole ? new Map() : this.saved, new Set(Object.keys(stages))];
    await inSlices(removed, (id) => saved.delete(id));
    await inSlices(changed, (row) => saved.set(row[0], eventOf(row, staged)));
    return saved;
  }

  #take(reply, saved, ids) {
    if (!reply) return this.show(ids);
    const { changed, removed, ...facts } = reply;
    const [isFirst, stagesBefore] = [!this.facts.file, [...this.stages.keys()].sort().join()];
    this.facts = facts;
    this.stages = new Map(Object.entries(facts.stages));
    this.saved = saved;
    if (isFirst) this.#adoptUnsaved();
    if (!facts.whole && stagesBefore !== [...this.stages.keys()].sort().join()) {
      this.facts.token = null; // Events that were sent earlier may have become stages.
      this.again = true;
    }
    this.show(facts.whole || changed.length + removed.length > SLICE ? null : [...ids, ...removed, ...changed.map(([id]) => id)]);
  }

  get #storageKey() {
    return `${UNSAVED}${this.facts.fingerprint}.${this.facts.file}.`;
  }

  // Changes that a closed tab could not save are sent now. The server makes none of them twice.
  #adoptUnsaved() {
    withStorage(() => {
      for (const key of Object.keys(localStorage).filter((key) => key.startsWith(this.#storageKey))) {
        this.queue.unshift(...JSON.parse(localStorage.getItem(key)));
        localStorage.removeItem(key);
      }
    });
  }

  #remember() {
    withStorage(() => {
      sessionStorage.setItem("cortiscope.review", JSON.stringify({ tab, serial, histories }));
      if (this.queue.length) localStorage.setItem(this.#storageKey + tab, JSON.stringify(this.queue));
      else localStorage.removeItem(this.#storageKey + tab);
    });
  }

  // Puts these events, or all for null, into the store as they will be once the queue is saved.
  show(ids) {
    const unsaved = this.unsaved;
    if (!ids) this.events = new Map(this.saved);
    const changed = new Set();
    for (const id of ids ?? Object.keys(unsaved)) {
      const saved = this.saved.get(id);
      let event = id in unsaved ? unsaved[id] : saved;
      if (event === null && saved && saved.source !== "marks") event = { ...saved, ...saved.found, status: "unreviewed" };
      event &&= { ...event, stage: this.stages.has(event.label) };
      if (isSame(event, this.events.get(id))) continue;
      changed.add(id);
      if (event) this.events.set(id, event);
      else this.events.delete(id);
    }
    if (this.facts.file && ids?.length !== 0) this.#remember();
    const { problem, file, cutShort } = this.facts;
    const saving = { waiting: this.queue.length, failure: this.failure || problem, file, cutShort };
    if (!this.isShown) return;
    if (ids && !changed.size) return update({ saving });
    this.lastChanged = ids && changed;
    update({ saving, events: this.merged(state.events, () => true, byOnset) });
  }

  // Brings a sorted list up to date with the last change.
  merged(list, keep, compare, changed = this.lastChanged) {
    if (!changed) return [...this.events.values()].filter(keep).sort(compare);
    const added = [...changed].map((id) => this.events.get(id)).filter((event) => event && keep(event));
    const merged = list.filter(({ id }) => !changed.has(id));
    if (added.length > MAX_INSERTED) return merged.concat(added).sort(compare);
    for (const event of added) merged.splice(placeIn(merged, event, compare), 0, event);
    return merged;
  }
}

export function currentReview() {
  const id = state.recording?.id;
  if (id && !reviews.has(id)) reviews.set(id, new Review(id));
  return reviews.get(id);
}

const waiting = () => [...reviews.values()].filter(({ queue }) => queue.length);

function catchUp() {
  const shown = document.hidden ? null : currentReview();
  for (const review of new Set([shown, ...waiting()])) review?.sync();
}

subscribe("recording", () => currentReview()?.show(null));
subscribe(["recording", "analysis"], () => currentReview()?.sync());
setInterval(catchUp, POLL_MILLISECONDS);
addEventListener("focus", catchUp);
document.addEventListener("visibilitychange", catchUp);
addEventListener("beforeunload", (event) => {
  if (waiting().some(({ failure }) => failure)) event.preventDefault();
});
