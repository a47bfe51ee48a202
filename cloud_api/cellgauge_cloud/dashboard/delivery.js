// Whether notifications reach their addresses.
import { get, pause } from "./api.js";
import { fill, h, panel } from "./dom.js";
import { capital, count, date } from "./words.js";

const EVERY_MS = 3000;

function rule({ severity, tags }) {
  const which = severity === "critical" ? "critical alerts" : "all alerts";
  return tags.length ? `${which} of packs tagged ${tags.join(" or ")}` : which;
}

function line(address) {
  const [look, word] = address.problem
    ? ["critical", "Failing"]
    : address.sent_at
      ? ["good", "Working"]
      : ["", "Not used yet"];
  const news = [
    address.problem && `${capital(address.problem)}.`,
    address.waiting > 0 && `${count(address.waiting, "alert")} waiting.`,
    address.sent_at && `Last sent ${date(address.sent_at)}.`,
  ];
  return h(
    "li",
    h("strong", address.label),
    h(`span.tag.whole.${look}`, word),
    h("span", news.filter(Boolean).join(" ")),
    h("span.note", capital(address.rules.map(rule).join(", and "))),
  );
}

const nobody = () =>
  h(
    "p.soft",
    "Nobody is notified. For mail, ntfy or a webhook, set ",
    h("code", "CELLGAUGE_NOTIFY_URLS"),
    " and restart the cloud.",
  );

/** The panel, and a warning for the top of the page. The page's stream is what tells of a lost connection. */
export function delivery(signal) {
  const [body, warning] = [h("div"), h("div.stack")];
  function show(addresses) {
    const failing = addresses.filter((each) => each.problem).map((each) => each.label);
    fill(body, addresses.length ? h("ul.addresses", addresses.map(line)) : nobody());
    fill(
      warning,
      failing.length > 0 &&
        h(
          "p.callout.critical",
          h("strong", "Notifications are failing"),
          h("span", `Sending to ${failing.join(", ")} fails, and is being retried.`),
        ),
    );
  }
  let started = false;
  async function start() {
    if (started) return;
    for (started = true; !signal.aborted; await pause(EVERY_MS)) {
      if (document.hidden) continue;
      try {
        show((await get("notifications", signal)).items);
      } catch {
        break;
      }
    }
    started = false;
  }
  return { element: panel("Notifications", null, body), warning, start };
}
