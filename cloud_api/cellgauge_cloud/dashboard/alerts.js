// The page of alerts: those that hold now, those that are over, and those that are silenced.
import { handling } from "./acknowledging.js";
import { follow } from "./api.js";
import { delivery } from "./delivery.js";
import { choice, empty, h, packLink, panel } from "./dom.js";
import { listing } from "./listing.js";
import { alertTitle, capital, date, duration } from "./words.js";

const VIEWS = {
  Active: ["active=true", "Nothing needs attention", "Every pack is within its limits."],
  Cleared: ["active=false", "No alert has been cleared yet"],
  Silenced: ["silenced=true", "No alert is silenced"],
};

const lasted = (alert) => (alert.active ? "Still active" : `Lasted ${duration(alert.cleared_at - alert.raised_at)}`);

const columns = (changed) => [
  ["Pack", "", (alert) => packLink(alert.pack_id, alert.pack_name)],
  ["Alert", "", (alert) => h(`span.tag.whole.${alert.active ? alert.severity : ""}`, alertTitle(alert.name))],
  ["Severity", "wide", (alert) => capital(alert.severity)],
  ["What happened", "words", (alert) => alert.message],
  ["Raised", "whole.soft.raised", (alert) => [date(alert.raised_at), h("div.note", lasted(alert))]],
  ["Response", "response", (alert) => handling(alert, changed)],
];

export function showAlerts(signal) {
  let view = VIEWS.Active;
  const list = listing(signal, {
    label: "Alerts",
    path: () => `alerts?${view[0]}&`,
    rows: 50,
    columns: columns(() => list.load()),
    nothing: () => empty(...view.slice(1)),
    kind: "cards",
  });
  const which = choice("Which alerts", Object.keys(VIEWS), "Active", (name) => ((view = VIEWS[name]), list.restart()));
  const notifications = delivery(signal);
  follow("stream?rows=1", signal, { alerts: list.load, table: notifications.start }); // not the whole fleet
  return h(
    "div.stack",
    h("h1", "Alerts"),
    notifications.warning,
    panel("Newest first", which, list.parts),
    notifications.element,
  );
}

/** An active alert on its pack's page. */
export const callout = (alert) =>
  h(
    `li.callout.handled.${alert.severity}`,
    h("strong", alertTitle(alert.name)),
    h("span", alert.message),
    handling(alert),
  );
