// Requests to the viewer's server. Paths start after "api/".

import { element, find, sleep } from "../common.js";
import { button } from "./controls.js";
import { ask, Cancelled, ShownError } from "./dialogs.js";

const CHECK_MILLISECONDS = 3000;

// Tells whether the server still runs, and says on the page if it does not.
export async function checkServer() {
  const alive = await fetch("api/alive").then(({ ok }) => ok, () => false);
  find("#ended").hidden = alive;
  return alive;
}

(async () => {
  do await sleep(CHECK_MILLISECONDS);
  while ((await checkServer()) || (await checkServer()));
})();

function errorOf({ error, question }) {
  return Object.assign(new ShownError(error), { question });
}

// Returns the Response, as for bytes. `query` and `body` are objects.
export async function request(path, { query = {}, body, signal } = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null));
  const sent = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(`api/${path}?${given}`, { ...sent, signal }).catch((error) => {
    if (error instanceof TypeError) return null;
    throw error;
  });
  if (!response || response.status === 403) {
    const alive = await checkServer();
    throw new ShownError(alive ? "The connection was lost. Try again." : "The viewer has ended.");
  }
  if (response.headers.has("Cortiscope-Error")) throw errorOf(await response.json());
  if (!response.ok) throw new ShownError(await response.text());
  return response;
}

export async function get(path, query, signal) {
  return (await request(path, { query, signal })).json();
}

export async function post(path, body = {}) {
  return (await request(path, { body })).json();
}

// Calls `attempt(answers)` until the server has no more questions, and returns its result.
export async function asking(attempt, answers = {}) {
  for (;;) {
    try {
      return await attempt(answers);
    } catch (error) {
      if (!error.question) throw error;
      answers = await ask(error.question, answers);
    }
  }
}

// Shows progress in the header until `remove` is called.
export function showProgress(title, cancel) {
  const [label, bar] = [element("span", {}, title), element("progress")];
  const row = element("div", { className: "job" }, label, bar, button("Cancel", cancel));
  find("#jobs").append(row);
  return {
    set(share, step) {
      label.textContent = label.title = step ? `${title}: ${step}` : title;
      if (share == null) bar.removeAttribute("value");
      else bar.value = share;
    },
    remove: () => row.remove(),
  };
}

// Shows the progress of a job, as `Job.describe` gave it, and returns its result.
export async function followJob(job) {
  const progress = showProgress(job.title, () => post(`jobs/${job.id}/cancel`));
  try {
    while (job.state === "running") {
      job = await get(`jobs/${job.id}`); // The server waits a moment for the job to end.
      progress.set(job.share, job.step);
    }
  } finally {
    progress.remove();
  }
  if (job.state === "cancelled") throw new Cancelled();
  if (job.state === "failed") throw errorOf(job);
  return job.result;
}

// Has the browser save what a route returns. `options` are those of `request`.
export async function download(path, options, name) {
  const href = URL.createObjectURL(await (await request(path, options)).blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
