import { poll, showFeedback } from "./common.js";

poll(
  () => "feedback",
  25,
  (state) => showFeedback(document.body, state.feedback ?? { text: "Please wait" }),
  () => showFeedback(document.body, { text: "The session has ended" }),
);
