// A table of one of the API's lists, newest first, a page at a time.
import { get, reason } from "./api.js";
import { empty, fill, h, pager, scrolling } from "./dom.js";

/** `columns` are [title, classes, cell]. `path` and `nothing` are functions, since a filter may change them. */
export function listing(signal, { label, path, rows, columns, nothing, kind = "" }) {
  const [body, notice] = [h("tbody"), h("div", empty("Loading"))];
  const head = h(
    "thead",
    h(
      "tr",
      columns.map(([title, classes]) => h(`th.${classes}`, { scope: "col" }, title)),
    ),
  );
  const table = scrolling(label, h(`table.${kind}`, head, body));
  const pages = pager(
    (step) => (step < 0 ? cursors.pop() : next !== cursors.at(-1) && cursors.push(next), load()),
    ["Newer", "Older"],
  );
  let cursors = [],
    next = null,
    latest;
  table.hidden = true;

  async function load() {
    const mine = (latest = {});
    const cursor = cursors.length ? `&cursor=${cursors.at(-1)}` : "";
    try {
      const page = await get(`${path()}order=newest&limit=${rows}${cursor}`, signal);
      if (mine !== latest) return;
      next = page.next;
      fill(
        body,
        page.items.map((item) =>
          h(
            "tr",
            columns.map(([, classes, cell]) => h(`td.${classes}`, cell(item))),
          ),
        ),
      );
      fill(notice, !page.items.length && nothing());
      table.hidden = !page.items.length;
    } catch (fault) {
      if (mine !== latest || signal.aborted) return;
      fill(notice, empty(`${label} could not be loaded`, reason(fault)));
      setTimeout(() => mine === latest && load(), 3000);
    }
    notice.hidden = !notice.childNodes.length;
    pages.set(next || cursors.length ? `Page ${cursors.length + 1}` : "", cursors.length > 0, next !== null);
  }

  return { parts: [table, notice, pages.element], load, restart: () => ((cursors = []), load()) };
}
