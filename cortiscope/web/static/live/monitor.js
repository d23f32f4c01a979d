import { clock, counted, element, percent, rounded } from "../common.js";
import { drawPredictor, drawTrace } from "./drawing.js";
import { get, poll, showFeedback, write } from "./updates.js";

const MOST_BARS = 8;
const byId = (id) => document.getElementById(id);
let about, cards = [];

function build() {
  document.title = `${about.name} – cortiscope`;
  write(byId("name"), about.name);
  const count = about.channels.length;
  const size = `${counted(count, "channel")} at ${+about.sfreq.toPrecision(6)} Hz`;
  write(byId("about"), about.replay ? `A replay of ${size}` : size);
  byId("channels").replaceChildren(...about.channels.map((name) => element("li", {}, name)));
  for (let first = 0; first < count; first += about.rows) {
    const last = Math.min(first + about.rows, count) - 1;
    byId("page").append(element("option", {}, `${about.channels[first]} to ${about.channels[last]}`));
  }
  byId("page").hidden = count <= about.rows;
  cards = about.predictors.map((predictor) => {
    const card = byId("predictor").content.firstElementChild.cloneNode(true);
    write(card.querySelector("h2"), predictor.name);
    card.querySelector(".caveats").append(...predictor.caveats.map((text) => element("span", { className: "tag caution" }, text)));
    const heat = "Brain activity features, averaged over the channels: bright is more active. ";
    const timing = `Each window is ${predictor.window} s long, and its filters lag by ${time(predictor.lag)}.`;
    const legend = `${predictor.bands.length ? heat : ""}Grey has no prediction. ${timing}`;
    write(card.querySelector(".legend"), legend);
    return card;
  });
  byId("predictors").replaceChildren(...cards);
}

function time(seconds) {
  return seconds < 1 ? `${Math.round(1000 * seconds)} ms` : `${seconds.toFixed(1)} s`;
}

function flag(id, text, bad) {
  write(byId(id), text);
  byId(id).classList.toggle("bad", bad);
}

// `values` is null unless there is a prediction that still holds, and `absent` then says why.
function showState(card, predictor, values, absent) {
  const names = predictor.classes.length ? predictor.classes : predictor.targets;
  const amount = (i) => {
    if (!values) return "–";
    return predictor.targets.length ? `${rounded(values[i])} ${predictor.units[i] ?? ""}` : percent(values[i]);
  };
  const ranked = [...names.keys()];
  if (values && predictor.classes.length) ranked.sort((a, b) => values[b] - values[a]);
  const state = card.querySelector(".state");
  write(state, values ? `${names[ranked[0]]} ${amount(ranked[0])}` : absent);
  state.classList.toggle("none", !values);
  const bars = ranked.slice(0, MOST_BARS).sort((a, b) => a - b).map((i) => {
    const bar = element("div", { className: "bar" }, element("span", {}, names[i]), element("span", {}, amount(i)));
    if (predictor.classes.length) {
      const fill = bar.appendChild(element("div")).appendChild(element("i"));
      fill.style.width = `${100 * (values?.[i] ?? 0)}%`;
      fill.style.background = predictor.colours[i];
    }
    return bar;
  });
  card.querySelector(".bars").replaceChildren(...(names.length > 1 ? bars : []));
}

function showQuality(qualities) {
  [...byId("channels").children].forEach((item, i) => {
    const quality = qualities?.[i], bad = quality && quality !== "ok";
    write(item, bad ? `${about.channels[i]}: ${quality}` : about.channels[i]);
    item.className = bad ? "bad" : quality ? "good" : "";
  });
  const good = qualities?.filter((quality) => quality === "ok").length;
  const text = qualities ? `${good} of ${qualities.length} channels ok` : "–";
  flag("quality", text, good < qualities?.length);
}

function showProtocol(state) {
  byId("feedback").hidden = !state.feedback;
  showFeedback(byId("feedback"), state.feedback);
  write(byId("feedback").querySelector(".block"), state.feedback?.block ?? "");
  const last = state.markers.slice(-4).map(([onset, label]) => `${label} at ${onset.toFixed(2)} s`);
  write(byId("markers"), last.length ? `Last markers: ${last.join(", ")}` : "No marker yet");
}

async function show(state) {
  if (!about) {
    about = await get("description").catch(() => null);
    if (!about) return;
    build();
  }
  flag("status", state.trouble || "Running", Boolean(state.trouble));
  write(byId("time"), clock(state.seconds));
  flag("delay", time(state.delay), state.delay > 1);
  showQuality(state.trouble ? null : state.qualities);
  showProtocol(state);
  state.predictors.forEach((latest, i) => {
    const reason = latest.quality && !state.trouble ? `No prediction: ${latest.quality}` : "No prediction";
    showState(cards[i], about.predictors[i], state.trouble ? null : latest.values, reason);
    write(cards[i].querySelector(".repaired"), latest.repaired && !state.trouble ? `Repaired: ${latest.repaired}` : "");
    write(cards[i].querySelector(".words"), latest.words.length ? `Words: ${latest.words.join(" ")}` : "");
    drawPredictor(cards[i].querySelector("canvas"), about.predictors[i], latest, state.seconds);
  });
  drawTrace(byId("trace"), state.trace, state.markers, state.seconds);
  const lines = state.markers.length ? " Vertical lines are markers." : "";
  write(byId("scale"), `Rows are ${state.trace.scale} apart, and EEG is negative up.${lines}`);
  byId("log").hidden = !state.incidents.length;
  byId("incidents").replaceChildren(...state.incidents.reverse().map((text) => element("li", {}, text)));
}

function lost() {
  flag("status", "Ended, or out of reach", true);
  flag("delay", "–", false);
  showFeedback(byId("feedback"), null);
  if (!about) return;
  showQuality(null);
  cards.forEach((card, i) => showState(card, about.predictors[i], null, "No prediction"));
}

poll(() => `state?page=${Math.max(byId("page").selectedIndex, 0)}`, 100, show, lost);
