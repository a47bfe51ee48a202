// Saying whether what the page shows is fresh.
import { button, fill } from "./dom.js";
import { duration } from "./words.js";

const [light, banner] = ["#connection", "#banner"].map((each) => document.querySelector(each));
let freshAt = null;

export function connecting() {
  freshAt = null;
  show("", "Connecting");
}

export function connected() {
  freshAt = performance.now();
  show("live", "Live");
}

export function lost(reason) {
  // In steps of a minute, because a screen reader says each change.
  const minutes = Math.floor((performance.now() - freshAt) / 60000);
  const age = minutes < 2 ? "" : `, and are ${duration(60 * minutes)} old`;
  show("offline", "Reconnecting", reason, freshAt === null ? "" : ` These figures are not being updated${age}.`);
}

export const locked = (retry) =>
  show("stale", "Locked", "This cloud needs its token.", button("Enter the token", retry));

function show(kind, label, ...message) {
  document.body.dataset.connection = message.length ? "lost" : kind;
  light.className = `status ${kind}`;
  fill(light, label);
  fill(banner, ...message);
  banner.hidden = !message.length;
}
