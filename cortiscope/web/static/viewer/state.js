// The one store through which the viewer's modules talk, and its copy in the page's address.

export const state = {
  launch: null, // what the command line named: {recording, run, predictor, events, options}
  recording: null, // {id, name, path, duration, sfreq, clock, date, channels, gaps, warnings}
  view: { start: 0, seconds: 10 },
  analysis: null, // the one that is shown
  events: [], // {id, onset, duration, label, channel, status, source}
  selected: null, // an event's id
  window: null, // the predictor's window under study
  tab: "events",
  layout: null, // the montages and scales that the recording offers
  display: null, // the montage, filters and gains that the user chose
  saving: null, // {waiting, failure, file, cutShort}
  listing: null, // replaced whenever the table of events is sorted or filtered anew
};

const MIN_SECONDS = 0.05;
const subscribers = [];

// Values are replaced, never changed in place. Each subscriber is called once for all the changes.
export function update(changes) {
  const changed = Object.keys(changes).filter((key) => state[key] !== changes[key]);
  Object.assign(state, changes);
  for (const { keys, callback } of [...subscribers]) {
    if (!keys.some((key) => changed.includes(key))) continue;
    try {
      callback(state, changed)?.catch?.(reportError);
    } catch (error) {
      reportError(error);
    }
  }
}

export function subscribe(keys, callback) {
  subscribers.push({ keys: [keys].flat(), callback });
}

// Returns the nearest view that lies within a recording.
export function viewWithin({ duration }, { start, seconds }) {
  seconds = Math.max(seconds, MIN_SECONDS);
  return { start: Math.max(Math.min(start, duration - seconds), 0), seconds };
}

export function setView({ start = state.view.start, seconds = state.view.seconds }) {
  if (!state.recording) return;
  const view = viewWithin(state.recording, { start, seconds });
  if (view.start !== state.view.start || view.seconds !== state.view.seconds) update({ view });
}

// Puts a stretch in the middle of the page or, if it is longer than that, its onset near the left.
export function goTo(onset, duration = 0) {
  const { seconds } = state.view;
  setView({ start: onset - Math.max((seconds - duration) / 2, seconds / 10) });
}

// What is kept here comes back after a reload, and in a second tab.
const kept = new URLSearchParams(location.hash.slice(1));
let writing = null;

function writeAddress() {
  writing = null;
  history.replaceState(null, "", `#${kept}`);
}

export const address = {
  get: (name) => kept.get(name),
  set(name, value) {
    if (value == null) kept.delete(name);
    else kept.set(name, value);
    // Browsers refuse more than about three changes of the address in a second.
    const changesOften = ["start", "seconds", "event"].includes(name);
    if (changesOften && writing) return;
    clearTimeout(writing);
    writing = setTimeout(writeAddress, changesOften ? 350 : 0);
  },
};
