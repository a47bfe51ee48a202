// The fleet's page: a few totals, the packs in a table, and how they age.
import { choice, empty, fill, h, tile } from "./dom.js";
import { ageing } from "./fleet-ageing.js";
import { retiredPacks } from "./fleet-retired.js";
import { fleetTable } from "./fleet-table.js";
import { proof } from "./proof.js";
import { count, number, percent } from "./words.js";

const [IN_SERVICE, RETIRED] = ["In service", "Retired"];
/** It lasts while the tab does, so that coming back from a retired pack finds the list. */
let chosen = IN_SERVICE;

export function showFleet(signal) {
  const [tiles, summary, notice] = [h("dl.tiles"), h("span.soft"), h("div.panel", empty("Loading"))];
  const [simulated, health, retired] = [proof(signal), ageing(signal), retiredPacks(signal)];
  const table = fleetTable(signal, update);
  const content = h("div.stack", { hidden: "" }, tiles, simulated.element, table.element, health.element);
  const inService = h("div.stack", notice, content);

  function update(fleet) {
    content.hidden = !(notice.hidden = fleet.packs > 0);
    fill(notice, !fleet.packs && welcome());
    fill(summary, fleet.packs > 0 && `${count(fleet.packs, "pack")}, ${count(fleet.cells, "cell")}`);
    fill(tiles, totals(fleet));
    simulated.update(fleet.simulated);
    health.update(fleet);
  }

  function show(which) {
    retired.element.hidden = !(inService.hidden = (chosen = which) === RETIRED);
    if (which === RETIRED) retired.load();
  }

  show(chosen);
  const actions = h(
    "div.actions.fleet-actions",
    choice("Which packs", [IN_SERVICE, RETIRED], chosen, show),
    h("a.button", { href: "#/import" }, "Import a log"),
  );
  return h("div.stack", h("div.heading", h("h1", "Fleet"), summary, actions), inService, retired.element);
}

function welcome() {
  const way = (title, ...text) => h("li", h("h2", title), ...text);
  // A line may break between words, and not inside a flag.
  const command = (text) => h("code", text.split(/( )/).map((word) => (word === " " ? word : h("span.whole", word))));
  return h(
    "div.welcome",
    empty("No pack has been heard yet", "A pack appears here as soon as its agent sends a reading."),
    h(
      "ul",
      way(
        "Connect your BMS",
        h("p", "Write a pack file from what your BMS sends to its broker, and start again with it."),
        command("cellgauge edge --check --write pack.toml --mqtt-url mqtt://HOST"),
        command("cellgauge serve --config pack.toml"),
      ),
      way(
        "Start from an old log",
        h("p", "A log from a BMS or a tester gives a pack's health with nothing connected."),
        h("a", { href: "#/import" }, "Upload one"),
      ),
      way("Look around first", h("p", "The demo runs a simulated fleet."), command("cellgauge demo")),
    ),
  );
}

function totals(fleet) {
  const { live = 0, stale, offline } = fleet.statuses;
  const imported = fleet.packs - live - (stale ?? 0) - (offline ?? 0);
  const { critical = 0, warning = 0 } = fleet.severities;
  const listed = (counts) =>
    Object.entries(counts)
      .filter(([, n]) => n)
      .map(([what, n]) => `${number(n)} ${what}`)
      .join(", ");
  return [
    tile("Live", number(live), `of ${number(fleet.packs)}`, listed({ stale, offline, "with no agent": imported }) || "All are reporting"),
    tile(
      "Packs with alerts",
      number(critical + warning),
      "",
      listed({ critical, "with a warning": warning }) || "Nothing needs attention",
    ),
    tile("Mean SOC", percent(fleet.live_soc), "", "Of the live packs"),
    tile(
      "Mean SOH",
      percent(fleet.mean_soh),
      fleet.soh_known > 0 && fleet.soh_known < fleet.packs && `of ${number(fleet.soh_known)} known`,
      fleet.soh_known
        ? `Lowest: ${fleet.weakest_name ?? fleet.weakest_pack}, ${percent(fleet.lowest_soh)}`
        : "Not known yet for any pack",
    ),
  ];
}
