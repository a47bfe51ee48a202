// The page of alerts: those that hold now, and those that are over.
import { follow } from "./api.js";
import { choice, empty, h, packLink, panel } from "./dom.js";
import { listing } from "./listing.js";
import { alertTitle, capital, date, duration } from "./words.js";

const COLUMNS = [
  ["Pack", "", (alert) => packLink(alert.pack_id)],
  ["Alert", "", (alert) => h(`span.tag.whole.${alert.active ? alert.severity : ""}`, alertTitle(alert.name))],
  ["Severity", "wide", (alert) => capital(alert.severity)],
  ["What happened", "words", (alert) => alert.message],
  ["Raised", "whole.soft", (alert) => date(alert.raised_at)],
  [
    "Lasted",
    "number.soft.wide",
    (alert) => (alert.active ? "Still active" : duration(alert.cleared_at - alert.raised_at)),
  ],
];

export function showAlerts(signal) {
  let active = true;
  const nothing = () =>
    active
      ? empty("Nothing needs attention", "Every pack is within its limits.")
      : empty("No alert has been cleared yet");
  const path = () => `alerts?active=${active}&`;
  const list = listing(signal, { label: "Alerts", path, rows: 50, columns: COLUMNS, nothing, kind: "cards" });
  const which = choice(
    "Which alerts",
    ["Active", "Cleared"],
    "Active",
    (name) => ((active = name === "Active"), list.restart()),
  );
  follow("stream", signal, { alerts: list.load });
  return h("div.stack", h("h1", "Alerts"), panel("Newest first", which, list.parts));
}

/** An active alert on its pack's page. */
export const callout = (alert) =>
  h(`li.callout.${alert.severity}`, h("strong", alertTitle(alert.name)), h("span", alert.message));
