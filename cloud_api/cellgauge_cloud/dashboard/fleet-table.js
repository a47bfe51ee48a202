// The table of packs. The cloud filters and sorts them, and sends one page, so its cost does not grow with the fleet.
import { follow } from "./api.js";
import { button, empty, fill, h, packLink, pager, panel, scrolling } from "./dom.js";
import { alertTitle, band, number, percent, signed, status, UNKNOWN } from "./words.js";

const [ROWS, TYPING_MS, TAGS_SHOWN, LONGEST_SEARCH] = [50, 150, 4, 100];
const error = (pack) => (pack.true_soc == null ? null : 100 * (pack.soc - pack.true_soc));

const COLUMNS = [
  { title: "Pack", kind: "pack", key: "name", cell: identity },
  {
    title: "Status",
    kind: "state",
    key: "status",
    cell: (pack, now) =>
      pack.has_agent ? status(pack.status, pack.heard_at && now - pack.heard_at) : h("span.status", "No agent"),
  },
  { title: "SOC", kind: "soc.fresh", key: "soc", cell: gauge },
  {
    title: "SOC − truth",
    kind: "number.wide.fresh",
    simulated: true,
    key: "soc_error",
    cell: (pack) => signed(error(pack), 1),
  },
  { title: "Current", kind: "number.roomy.fresh", key: "current_a", cell: (pack) => signed(pack.current_a, 1, "A") },
  {
    title: "SOH",
    kind: "soh.number",
    key: "soh",
    cell: (pack) =>
      pack.soh == null
        ? h("span.soft", { title: pack.soh_note }, "not known yet")
        : [percent(pack.soh), " ", h("small.soft", band(pack.soh_std))],
  },
  { title: "Alerts", kind: "alerts", key: "alerts", cell: alertTags },
];

/** A pack's name, and under it its id and tags. */
export function identity({ id, name, tags }) {
  const more = tags.slice(TAGS_SHOWN);
  const parts = [
    name && h("span.note", id),
    tags.slice(0, TAGS_SHOWN).map((tag) => h("span.tag", tag)),
    more.length > 0 && h("span.note", { title: more.join(", ") }, `+${more.length}`),
  ];
  return [packLink(id, name), (name || tags.length > 0) && h("div.identity", parts)];
}

function gauge(pack) {
  if (pack.soc == null) return UNKNOWN;
  const kinds = `${pack.true_soc == null ? "" : ".true"}${pack.true_soc != null && !pack.capacity_revision ? ".assumed" : ""}`;
  return h(
    "div.gauge",
    h("b", percent(pack.soc)),
    h(`span.bar${kinds}`, { "--soc": pack.soc, "--true": pack.true_soc }),
  );
}

function alertTags(pack, _, details) {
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
const view = { column: COLUMNS.at(-1), way: 1, sought: "", tag: "", offset: 0, alertNames: [] };

/** The cloud knows alerts by their names, so a word that is only in an alert's title is sent with that name. */
function searchWords() {
  const titled = (word) => (name) => !name.includes(word) && alertTitle(name).toLowerCase().includes(word);
  const words = view.sought.toWellFormed().toLowerCase().split(/\s+/).filter(Boolean);
  return words.map((word) => [word, ...view.alertNames.filter(titled(word))].join("|")).join(" ");
}

function path() {
  const { column, way, tag, offset } = view;
  const query = { rows: ROWS, offset, sort: column.key, descending: way < 0, search: searchWords().slice(0, 1000) };
  return `stream?${new URLSearchParams({ ...query, ...(tag && { tag }) })}`;
}

/** `onFleet` gets the whole fleet's totals with each update. */
export function fleetTable(signal, onFleet) {
  let page,
    now = 0,
    details = new Map(),
    rows = new Map(),
    following,
    typing;
  const change = (changes) => (Object.assign(view, { offset: 0 }, changes), ask());
  const [head, body, none] = [h("tr"), h("tbody"), h("div")];
  const pages = pager((step) => change({ offset: Math.max(view.offset + step * ROWS, 0) }));
  const tags = h("select", { "aria-label": "Tag", hidden: "", onchange: () => change({ tag: tags.value }) });
  const search = h("input", {
    type: "search",
    placeholder: "Name, tag or alert",
    "aria-label": "Search packs",
    maxlength: LONGEST_SEARCH,
    value: view.sought,
    oninput() {
      clearTimeout(typing);
      typing = setTimeout(() => signal.aborted || change({ sought: search.value }), TYPING_MS);
    },
  });

  function ask() {
    if (path() === following?.path) return;
    following?.abort();
    const mine = (following = Object.assign(new AbortController(), { path: path() }));
    follow(mine.path, AbortSignal.any([signal, mine.signal]), {
      table: (table) => mine === following && update(table),
      alerts(alerts) {
        details = new Map(alerts.map((alert) => [`${alert.pack_id}/${alert.name}`, alert]));
        if (page) draw();
      },
    });
  }

  function update(table) {
    [page, now] = [table, table.now];
    Object.assign(view, { offset: table.offset, alertNames: Object.keys(table.fleet.alert_names).sort() });
    onFleet(table.fleet);
    draw();
    ask();
  }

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
    tr.classList.toggle("old", pack.has_agent && pack.status !== "live");
    columns.forEach((column, n) => fill(tr.cells[n], column.cell(pack, now, details)));
    return tr;
  }

  /** The chosen tag stays on the list after its last pack has lost it, so that the choice can be undone. */
  function drawTags() {
    const counts = new Map(Object.entries(page.fleet.tags));
    const names = [...new Set([...counts.keys(), view.tag])].filter(Boolean).sort(new Intl.Collator().compare);
    const option = (name) => h("option", { value: name }, `${name} (${number(counts.get(name) ?? 0)})`);
    fill(tags, h("option", { value: "" }, "All tags"), names.map(option));
    if (tags.value !== view.tag) tags.value = view.tag;
    tags.hidden = !names.length;
  }

  function draw() {
    const { packs, found, offset, fleet } = page;
    const columns = COLUMNS.filter((column) => fleet.simulated.length || !column.simulated);
    const focused = document.activeElement;
    rows = new Map(packs.map((pack) => [pack.id, row(pack, columns)]));
    fill(head, columns.map(heading));
    if (rows.size !== body.rows.length || [...rows.values()].some((tr, n) => tr !== body.rows[n])) {
      body.replaceChildren(...rows.values());
      if (body.contains(focused)) focused.focus({ preventScroll: true });
    }
    drawTags();
    const lacks = [
      view.tag && `the tag “${view.tag}”`,
      view.sought && `“${view.sought}” in its name, id, tags, type, status or alerts`,
    ];
    fill(none, !found && empty("No pack matches", `Nothing has ${lacks.filter(Boolean).join(" and ")}.`));
    const order = view.column.key === "alerts" && view.way > 0 ? ", worst first: by alerts, then status, then SOH" : "";
    const text = found ? `${number(offset + 1)} to ${number(offset + rows.size)} of ${number(found)}${order}` : "";
    pages.set(text, offset > 0, offset + ROWS < found);
  }

  ask();
  const table = scrolling("Packs", h("table.fleet.cards", h("thead", head), body));
  const element = panel("Packs", [tags, search], table, none, pages.element);
  element.classList.add("filters");
  return { element };
}
