// Times as the traces show them, and as a user types them.

import { clock } from "../common.js";

const DAY = 86400;

export const axisName = (recording) => (recording.clock == null ? "Time since the start" : "Time of day");

// The time of day or, if the file has no start time, the time since its start.
export function timeLabel(recording, seconds, decimals = 0) {
  const unit = 10 ** decimals, ticks = Math.floor(((recording.clock ?? 0) + seconds) * unit + (decimals ? 0.5 : 1e-6));
  const total = Math.floor(ticks / unit);
  const whole = recording.clock == null ? clock(total) : new Date(total * 1000).toISOString().slice(11, 19);
  return decimals ? `${whole}.${String(ticks % unit).padStart(decimals, "0")}` : whole;
}

// Returns the seconds into the recording, or null if the text is no time in it. A plain number is
// in seconds, as in every table. With colons it is read as the axis shows it. Of a time of day
// that comes twice, the one nearer to `near` is taken.
export function typedTime(recording, text, near = 0) {
  const match = text.trim().replace(",", ".").match(/^((?:\d+:){0,2}\d+(?:\.\d+)?)\s*(s|[ap]m)?$/i);
  if (!match) return null;
  const parts = match[1].split(":").map(Number), half = match[2]?.toLowerCase();
  if (parts.slice(1).some((part) => part >= 60)) return null;
  let seconds = parts.reduce((total, part) => total * 60 + part);
  if (half?.endsWith("m") && recording.clock == null) return null;
  if (recording.clock != null && (parts.length > 1 || half?.endsWith("m"))) {
    if (half?.endsWith("m")) parts[0] = (parts[0] % 12) + (half === "pm" ? 12 : 0);
    if (parts[0] > 24) return null;
    const ofDay = parts[0] * 3600 + (parts[1] ?? 0) * 60 + (parts[2] ?? 0);
    // "23:41" names the start of a recording that began at 23:41:07.
    const slack = parts.length < 3 ? 60 : 1;
    seconds = ((ofDay - recording.clock + slack + DAY) % DAY) - slack;
    const days = Math.min(Math.round((near - seconds) / DAY), Math.floor((recording.duration - seconds) / DAY));
    seconds = Math.max(seconds + DAY * Math.max(days, 0), 0);
  }
  return seconds <= recording.duration ? seconds : null;
}
