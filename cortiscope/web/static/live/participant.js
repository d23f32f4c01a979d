import { poll, showFeedback } from "./updates.js";

poll(
  () => "feedback",
  25,
  ({ trouble, feedback }) =>
    showFeedback(document.body, trouble || !feedback ? { text: "One moment, please" } : feedback),
  () => showFeedback(document.body, { text: "The session has ended" }),
);
