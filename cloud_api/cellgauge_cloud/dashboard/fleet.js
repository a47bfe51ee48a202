// The fleet's page: a few totals, and every pack in a table.
import { follow } from "./api.js";
import { empty, fill, h, tile } from "./dom.js";
import { fleetTable } from "./fleet-table.js";
import { proof } from "./proof.js";
import { count, number, percent } from "./words.js";

const mean = (values) => (values.length ? values.reduce((a, b) => a + b) / values.length : null);

export function showFleet(signal) {
  const [tiles, summary, notice] = [h("dl.tiles"), h("span.soft"), h("div.panel", empty("Loading"))];
  const [table, simulated] = [fleetTable(), proof(signal)];
  const content = h("div.stack", { hidden: "" }, tiles, simulated.element, table.element);
  const packs = new Map();

  function update({ now, packs: changed }) {
    for (const pack of changed) packs.set(pack.id, pack);
    const all = [...packs.values()];
    content.hidden = !(notice.hidden = all.length > 0);
    fill(
      notice,
      empty(
        "No pack has been heard yet",
        "Start an agent with ",
        h("code", "cellgauge edge --config pack.toml"),
        ", or simulated packs with ",
        h("code", "cellgauge fleet"),
        ". They appear here at once.",
      ),
    );
    fill(
      summary,
      all.length > 0 &&
        `${count(all.length, "pack")}, ${count(
          all.reduce((sum, pack) => sum + pack.series, 0),
          "cell",
        )}`,
    );
    fill(tiles, totals(all));
    table.update(all, now);
    simulated.update(all);
  }

  follow("stream", signal, { open: () => packs.clear(), fleet: update, alerts: table.noteAlerts });
  return h("div.stack", h("div.heading", h("h1", "Fleet"), summary), notice, content);
}

function totals(packs) {
  const having = (key, value) => packs.filter((pack) => pack[key] === value);
  const known = packs.filter((pack) => pack.soh != null);
  const weakest = known.reduce((least, pack) => (pack.soh < least.soh ? pack : least), known[0]);
  const [live, critical, warned] = [
    having("status", "live"),
    having("severity", "critical"),
    having("severity", "warning"),
  ];
  const away = ["stale", "offline"].map((name) => [having("status", name).length, name]).filter(([n]) => n);
  const alerts = [
    [critical.length, "critical"],
    [warned.length, "with a warning"],
  ].filter(([n]) => n);
  const listed = (pairs) => pairs.map(([n, what]) => `${number(n)} ${what}`).join(", ");
  return [
    tile("Live", number(live.length), `of ${number(packs.length)}`, listed(away) || "All are reporting"),
    tile("Packs with alerts", number(critical.length + warned.length), "", listed(alerts) || "Nothing needs attention"),
    tile("Mean SOC", percent(mean(live.map((pack) => pack.soc))), "", "Of the live packs"),
    tile(
      "Mean SOH",
      percent(mean(known.map((pack) => pack.soh))),
      weakest && known.length < packs.length && `of ${number(known.length)} known`,
      weakest ? `Lowest: ${weakest.id}, ${percent(weakest.soh)}` : "Not known yet for any pack",
    ),
  ];
}
