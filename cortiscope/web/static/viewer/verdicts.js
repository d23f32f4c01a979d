// How each verdict on an event looks. Colour is never the only sign: in the table it has a `sign`, on
// the traces a `dash`, and in the overview a `height`, so that all three show within one pixel.

export const VERDICTS = {
  unreviewed: { title: "To review", sign: "?", colour: "#9a6200", dash: [6, 4], height: 1 },
  accepted: { title: "Accepted", sign: "✓", colour: "#00785a", dash: [], height: 0.65 },
  rejected: { title: "Rejected", sign: "✕", colour: "#6b7580", dash: [2, 3], height: 0.25 },
};
