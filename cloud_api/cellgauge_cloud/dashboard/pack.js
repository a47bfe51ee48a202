// A pack's page: its figures now, and the panels that the other pack-*.js files make.
import { callout } from "./alerts.js";
import { download, follow, reason } from "./api.js";
import { button, empty, facts, fill, h, panel, tile } from "./dom.js";
import { basisPanel } from "./pack-basis.js";
import { cellsPanel } from "./pack-cells.js";
import { chargePanel } from "./pack-charge.js";
import { curvePanel } from "./pack-curve.js";
import { cyclesPanel } from "./pack-cycles.js";
import { healthPanel } from "./pack-health.js";
import { lifePanels } from "./pack-life.js";
import { signalsPanel } from "./pack-signals.js";
import {
  amount,
  band,
  count,
  date,
  duration,
  number,
  percent,
  signed,
  scaled,
  status,
  UNKNOWN,
} from "./words.js";

const PACK_ID = /^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$/;

export function showPack(id, signal) {
  const missing = () =>
    empty("There is no such pack", "The cloud has not heard of it. ", h("a", { href: "#/" }, "See the fleet."));
  if (!PACK_ID.test(id)) return h("div.stack", h("h1", "Pack"), h("div.panel", missing()));

  const [state, build, trouble] = [h("span"), h("span.soft"), h("span.bad", { role: "status" })];
  const [alerts, tiles, limits, notice] = [
    h("ul.stack"),
    h("dl.tiles"),
    h("div.stack.fresh"),
    h("div.panel", empty("Loading")),
  ];
  const save = (path, name) => () =>
    download(`packs/${id}/${path}`, `${id}-${name}`)
      .then(() => "", reason)
      .then((text) => fill(trouble, text));
  const health = healthPanel(id, signal);
  const charge = chargePanel(id, signal, health);
  const unknown = h("p.callout.plain");
  const [curve, basis, signals] = [curvePanel(id, signal), basisPanel(), signalsPanel(id, signal)];
  const [cells, cycles] = [cellsPanel(), cyclesPanel(id, signal)];
  const life = lifePanels(id, signal, () => health.updates().at(-1)?.time_s);
  const title = h("h1", id);
  const actions = h(
    "div.actions",
    { hidden: "" },
    life.rename,
    h("a.button", { href: `#/import/${id}` }, "Import a log"),
    button("Download passport", save("passport", "passport.json")),
    trouble,
  );
  const readings = h(
    "div.stack",
    h("div.split.lead", charge.element, panel("Power limits", null, limits)),
    signals.element,
  );
  const content = h(
    "div.stack",
    { hidden: "" },
    alerts,
    tiles,
    unknown,
    readings,
    h("div.split", cells.element, health.element),
    h("div.split.lead", curve.element, basis.element),
    cycles.element,
    life.elements,
  );

  function update(now) {
    actions.hidden = content.hidden = !(notice.hidden = now !== null);
    if (now === null) return fill(notice, missing());
    const { pack, truth } = now;
    readings.hidden = hasNoAgent(pack);
    content.classList.toggle("old", pack.status !== "live" && !hasNoAgent(pack));
    fill(title, pack.name ?? id);
    document.title = `${pack.name ?? id} · cellgauge`;
    fill(state, hasNoAgent(pack) ? h("span.status", "No agent") : status(pack.status, pack.age_s));
    fill(
      build,
      pack.name && `${id}. `,
      pack.cell_type && `${count(pack.series, "cell")} of ${pack.cell_type}, rated ${amount(pack.rated_ah, "Ah")} `,
      [...pack.tags, ...(truth ? ["Simulated"] : [])].map((tag) => [h("span.tag", tag), " "]),
    );
    fill(alerts, pack.retired_at ? retired(pack) : [now.alerts.map(callout), staleness(pack)]);
    fill(tiles, hasNoAgent(pack) ? recordFigures(pack) : figures(pack, truth));
    unknown.hidden = pack.basis.known;
    fill(unknown, !pack.basis.known && pack.basis.note);
    fill(limits, power(pack));
    for (const each of [health, charge, signals, cells, curve, basis, cycles, life]) each.update(now);
  }

  follow(`stream?pack=${id}`, signal, { open: charge.reload, pack: update });
  return h("div.stack", h("div.heading", title, state, build, actions), notice, content);
}

/** As for a pack that is known only from imported logs. */
const hasNoAgent = (pack) =>
  pack.spec !== null && !pack.online && pack.soc == null && pack.age_s == null && !pack.alerts.includes("offline");

const retired = (pack) =>
  h("li.callout.plain", h("strong", "Retired"), h("span", `Since ${date(pack.retired_at)}. Its record stays readable.`));

function staleness(pack) {
  if (pack.status === "live" || pack.alerts.includes("offline") || hasNoAgent(pack)) return null;
  const age =
    pack.age_s == null ? "The age of these figures is not known." : `The last state came ${duration(pack.age_s)} ago.`;
  const why =
    pack.soc == null
      ? "It has sent no state."
      : pack.stale.includes("current")
        ? "Its current has no fresh reading."
        : age;
  return h("li.callout.warning", h("strong", "Not live"), h("span", why));
}

function healthTile(pack, note) {
  if (pack.soh == null) return tile("State of health", "Not known", "", note);
  const source = pack.sensed === "string" ? "Of the whole string" : "Of the weakest cell";
  return tile("State of health", percent(pack.soh), band(pack.soh_std), note || source);
}

const recordFigures = (pack) => [
  healthTile(pack),
  tile("Capacity", amount(scaled(pack.soh, pack.rated_ah), "Ah"), "", "At its last cycle"),
  tile("Throughput", number(pack.equivalent_full_cycles, 1), "", "Equivalent full cycles in its record"),
];

function figures(pack, truth) {
  const power = pack.voltage_v == null ? null : pack.current_a * pack.voltage_v;
  const until =
    pack.time_to_empty_s != null
      ? `Empty in ${duration(pack.time_to_empty_s)}`
      : pack.time_to_full_s != null
        ? `Full in ${duration(pack.time_to_full_s)}`
        : pack.soc != null && "At rest";
  const others = [
    truth && `Truth: ${percent(truth.soc)}`,
    pack.bms_soc != null && `Its BMS says ${percent(pack.bms_soc)}`,
  ].filter(Boolean);
  const trueSoh = truth && `Truth: ${percent(truth.soh)}`;
  return [
    tile("State of charge", percent(pack.soc), band(pack.soc_std), others.join(". ") || "Until a cell is empty"),
    healthTile(pack, trueSoh),
    tile("Usable energy", amount(pack.usable_wh, "Wh"), pack.soe != null && `SOE ${percent(pack.soe, 0)}`, until),
    tile("Current", signed(pack.current_a, 1, "A"), "", `${amount(pack.voltage_v, "V")}, ${amount(power, "W")}`),
  ];
}

function power(pack) {
  const pair = (watts, amperes) => h("td.number", amount(watts, "W"), h("div.note", amount(amperes, "A")));
  const rows = pack.power_limits.map((each) =>
    h(
      "tr",
      h("th", { scope: "row" }, number(each.horizon_s, 0, "s")),
      pair(each.discharge_w, each.discharge_a),
      pair(each.charge_w, each.charge_a),
    ),
  );
  const cell = (n) => (n == null ? UNKNOWN : `Cell ${n}`);
  const limiting = [
    ["First to be empty", cell(pack.limiting_cell)],
    ["First to be full", cell(pack.limiting_cell_charging)],
  ];
  const spread = ["Spread of SOC", number(scaled(pack.imbalance, 100), 1, "points")];
  const named = [
    ...({ extremes: [spread], string: [] }[pack.sensed] ?? [...limiting, spread]),
    ["Usable charge", amount(pack.usable_ah, "Ah")],
    ["Resistance growth", signed(scaled(pack.resistance_growth, 100), 1, "%")],
    ["Capacity revision", number(pack.capacity_revision)],
    ["Cycles to be sent", number(pack.soc == null ? null : pack.outbox)],
  ];
  const head = h("thead", h("tr", h("th", "For"), h("th.number", "Discharge"), h("th.number", "Charge")));
  return [
    rows.length ? h("div.scroll", h("table", head, h("tbody", rows))) : h("p.empty", "They come with its first state."),
    facts(named),
  ];
}
