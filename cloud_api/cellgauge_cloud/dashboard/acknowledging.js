// Acknowledging an alert, and silencing it. A button holds only what never changes of its alert, since `fill` keeps
// the old button for as long as the new one looks the same.
import { post, reason, send } from "./api.js";
import { button, h } from "./dom.js";
import { ask, field } from "./forms.js";
import { alertTitle, date } from "./words.js";

const SPANS = [
  [3600, "1 hour"],
  [8 * 3600, "8 hours"],
  [86400, "1 day"],
  [7 * 86400, "1 week"],
  [30 * 86400, "30 days"],
  [365 * 86400, "1 year"],
];

const subject = (alert) => `${alertTitle(alert.name)} on ${alert.pack_name || alert.pack_id}`;

function silence(alert, done) {
  const note = "Nobody is notified of it meanwhile, even if it comes back. The dashboard still shows it.";
  ask({
    title: "Silence this alert",
    body: [h("p", subject(alert)), field("For", "span", { options: SPANS, value: 86400, note })],
    verb: "Silence",
    async act({ span }) {
      await post(`alerts/${alert.id}/acknowledge`, { until: Date.now() / 1000 + Number(span) });
      done(); // not waited for, so that the dialog gives the focus back before the row is redrawn
    },
  });
}

/** Do it at once. Only a failure needs a dialog. */
const attempt = (title, act) =>
  act().catch((error) => ask({ title, body: h("p", reason(error)), verb: "Try again", act }));

/** What was done about an alert, and the buttons for the rest. `done` is called after each change. */
export function handling(alert, done = () => {}) {
  // The focus stays on the button that takes the place of the one pressed.
  const action = (label, key, onclick) =>
    button(label, onclick, { "data-key": `${key}-${alert.id}`, "aria-label": `${label}: ${subject(alert)}` });
  const acknowledge = (event) => {
    event.target.nextElementSibling.focus();
    attempt("It was not acknowledged", () => post(`alerts/${alert.id}/acknowledge`).then(done));
  };
  const unsilence = () =>
    attempt("It is still silenced", () => send("DELETE", `alerts/${alert.id}/silence`).then(done));
  const notes = [
    alert.acknowledged_at && `Acknowledged ${date(alert.acknowledged_at)}`,
    alert.silenced_until && `Silenced until ${date(alert.silenced_until)}`,
  ].filter(Boolean);
  return h(
    "div.handling",
    notes.length > 0 &&
      h(
        "div.note",
        notes.map((note) => h("div", note)),
      ),
    h(
      "div.actions",
      !alert.acknowledged_at && action("Acknowledge", "acknowledge", acknowledge),
      alert.silenced_until
        ? action("End silence", "silence", unsilence)
        : action("Silence", "silence", () => silence(alert, done)),
    ),
  );
}
