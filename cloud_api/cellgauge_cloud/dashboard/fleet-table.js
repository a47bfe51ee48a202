// The table of packs. Only one page of rows is drawn, so its cost does not grow with the fleet.
import { button, empty, fill, h, packLink, pager, panel, scrolling } from "./dom.js";
import { alertTitle, band, number, percent, signed, status, UNKNOWN } from "./words.js";

const ROWS = 50;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const STATUSES = ["offline", "stale", "live"];
const urgency = (pack) => (pack.severity === "critical" ? 0 : pack.severity ? 1 : 2 + STATUSES.indexOf(pack.status));
const error = (pack) => (pack.true_soc == null ? null : 100 * (pack.soc - pack.true_soc));

const COLUMNS = [
  { title: "Pack", kind: "pack", key: (pack) => pack.id, cell: (pack) => packLink(pack.id) },
  {
    title: "Status",
    kind: "state",
    key: (pack) => STATUSES.indexOf(pack.status),
    cell: (pack, now) => status(pack.status, pack.heard_at && now - pack.heard_at),
  },
  { title: "SOC", kind: "soc.fresh", key: (pack) => pack.soc, cell: gauge },
  {
    title: "SOC − truth",
    kind: "number.wide.fresh",
    simulated: true,
    key: (pack) => error(pack) && -Math.abs(error(pack)),
    cell: (pack) => signed(error(pack), 1),
  },
  {
    title: "Current",
    kind: "number.roomy.fresh",
    key: (pack) => pack.current_a,
    cell: (pack) => signed(pack.current_a, 1, "A"),
  },
  {
    title: "SOH",
    kind: "soh.number",
    key: (pack) => pack.soh,
    cell: (pack) =>
      pack.soh == null
        ? h("span.soft", { title: pack.soh_note }, "not known yet")
        : [percent(pack.soh), " ", h("small.soft", band(pack.soh_std))],
  },
  { title: "Alerts", kind: "alerts", key: urgency, cell: tags },
];

function gauge(pack) {
  if (pack.soc == null) return UNKNOWN;
  const kinds = `${pack.true_soc == null ? "" : ".true"}${pack.true_soc != null && !pack.capacity_revision ? ".assumed" : ""}`;
  return h(
    "div.gauge",
    h("b", percent(pack.soc)),
    h(`span.bar${kinds}`, { "--soc": pack.soc, "--true": pack.true_soc }),
  );
}

function tags(pack, _, details) {
  const tag = (name, alert = details.get(`${pack.id}/${name}`)) =>
    h(`span.tag.${alert?.severity ?? pack.severity}`, { title: alert?.message }, alertTitle(name));
  return (
    pack.alerts.length > 0 &&
    h(
      "div.tags",
      pack.alerts.map((name) => tag(name)),
    )
  );
}

/** They last while the tab does, so that coming back from a pack finds the table as it was left. */
const view = { column: COLUMNS.at(-1), way: 1, sought: "", page: 0 };

function compare(a, b) {
  const [x, y] = [view.column.key(a), view.column.key(b)];
  const order =
    x == null || y == null ? (x == null) - (y == null) : view.way * (typeof x === "string" ? byName(x, y) : x - y);
  return order || urgency(a) - urgency(b) || (a.soh ?? 9) - (b.soh ?? 9) || byName(a.id, b.id);
}

function matches(pack) {
  const text = [pack.id, pack.cell_type, pack.status, pack.severity, pack.alerts, pack.alerts.map(alertTitle)]
    .join(" ")
    .toLowerCase();
  return view.sought
    .toLowerCase()
    .split(/\s+/)
    .every((word) => text.includes(word));
}

export function fleetTable() {
  let packs = [],
    now = 0,
    details = new Map(),
    rows = new Map();
  const change = (changes) => (Object.assign(view, { page: 0 }, changes), draw());
  const [head, body, none] = [h("tr"), h("tbody"), h("div")];
  const pages = pager((step) => change({ page: view.page + step }));
  const search = h("input", {
    type: "search",
    placeholder: "Search packs or alerts",
    "aria-label": "Search packs",
    value: view.sought,
    oninput: () => change({ sought: search.value }),
  });

  function heading(column) {
    const sort = () => change({ column, way: column === view.column ? -view.way : 1 });
    const order = column === view.column ? (view.way > 0 ? "ascending" : "descending") : null;
    return h(
      `th.${column.kind}`,
      { scope: "col", "aria-sort": order },
      button(column.title, sort, { "data-key": column.title }),
    );
  }

  /** A row and its link are kept from one update to the next, so that a click or the focus is not lost. */
  function row(pack, columns) {
    let tr = rows.get(pack.id);
    if (tr?.cells.length !== columns.length) {
      tr = h(
        "tr",
        columns.map((column, n) => (n ? h(`td.${column.kind}`) : h("th", { scope: "row" }))),
      );
    }
    tr.classList.toggle("old", pack.status !== "live");
    columns.forEach((column, n) => fill(tr.cells[n], column.cell(pack, now, details)));
    return tr;
  }

  function draw() {
    const simulated = packs.some((pack) => pack.true_soc != null);
    const columns = COLUMNS.filter((column) => simulated || !column.simulated);
    const found = (view.sought ? packs.filter(matches) : packs).sort(compare);
    view.page = Math.max(Math.min(view.page, Math.ceil(found.length / ROWS) - 1), 0);
    const [first, focused] = [view.page * ROWS, document.activeElement];
    rows = new Map(found.slice(first, first + ROWS).map((pack) => [pack.id, row(pack, columns)]));
    fill(head, columns.map(heading));
    if (rows.size !== body.rows.length || [...rows.values()].some((tr, n) => tr !== body.rows[n])) {
      body.replaceChildren(...rows.values());
      if (body.contains(focused)) focused.focus({ preventScroll: true });
    }
    fill(
      none,
      !found.length && empty("No pack matches", `Nothing has “${view.sought}” in its name, type, status or alerts.`),
    );
    const order = view.column.key === urgency && view.way > 0 ? ", worst first: by alerts, then status, then SOH" : "";
    const text = found.length
      ? `${number(first + 1)} to ${number(first + rows.size)} of ${number(found.length)}${order}`
      : "";
    pages.set(text, first > 0, first + ROWS < found.length);
  }

  return {
    element: panel(
      "Packs",
      search,
      scrolling("Packs", h("table.fleet.cards", h("thead", head), body)),
      none,
      pages.element,
    ),
    update(all, at) {
      [packs, now] = [all, at];
      draw();
    },
    noteAlerts(alerts) {
      details = new Map(alerts.map((alert) => [`${alert.pack_id}/${alert.name}`, alert]));
      draw();
    },
  };
}
