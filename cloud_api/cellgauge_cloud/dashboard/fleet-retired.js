// The packs that have left service. Each leads to its page, where it can be put back or erased.
import { get, reason } from "./api.js";
import { empty, fill, h, pager, panel, scrolling } from "./dom.js";
import { identity } from "./fleet-table.js";
import { date, percent, UNKNOWN } from "./words.js";

const ROWS = 50;
const COLUMNS = [
  ["Cell type", "", (pack) => pack.cell_type ?? UNKNOWN],
  ["Last SOH", "soh.number", (pack) => percent(pack.soh)],
  ["Retired", "number.soft", (pack) => date(pack.retired_at)],
];

export function retiredPacks(signal) {
  const [list, cursors] = [h("div", empty("Loading")), []];
  const pages = pager((step) => (step < 0 ? cursors.pop() : next !== cursors.at(-1) && cursors.push(next), load()));
  let next = null,
    latest;

  async function load() {
    const [mine, cursor] = [(latest = {}), cursors.length ? `&cursor=${cursors.at(-1)}` : ""];
    try {
      const page = await get(`packs?retired=true&limit=${ROWS}${cursor}`, signal);
      if (mine !== latest) return;
      next = page.next;
      const nothing = empty("No pack is retired", "A retired pack leaves the lists and alerts, and keeps its record.");
      fill(list, page.items.length ? table(page.items) : nothing);
    } catch (fault) {
      if (mine !== latest || signal.aborted) return;
      fill(list, empty("Retired packs could not be loaded", reason(fault)));
      setTimeout(() => mine === latest && load(), 3000);
    }
    pages.set(next || cursors.length ? `Page ${cursors.length + 1}` : "", cursors.length > 0, next !== null);
  }

  return { element: panel("Retired packs", null, list, pages.element), load };
}

function table(packs) {
  const head = [["Pack", ""], ...COLUMNS].map(([title, kind]) => h(`th.${kind}`, { scope: "col" }, title));
  const row = (pack) =>
    h(
      "tr",
      h("th", { scope: "row" }, identity(pack)),
      COLUMNS.map(([, kind, cell]) => h(`td.${kind}`, cell(pack))),
    );
  return scrolling("Retired packs", h("table.fleet.cards", h("thead", h("tr", head)), h("tbody", packs.map(row))));
}
