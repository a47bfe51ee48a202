// A pack's history in the chosen span, and then each live state. The SOC chart and the signals draw the same points.
import { reason } from "./api.js";
import { laidOut, POINTS, readSpan, timeSpan } from "./spans.js";

const RANGED = ["soc", "current_a", "voltage_v", "temperature_c"];
const [RETRY_MS, SETTLE_MS, REFRESH_MS] = [3000, 1500, 30000];
let current;

/** There is one for a page, whichever panel asks first. */
export const timelineOf = (id, signal) => (current?.signal === signal ? current : (current = timeline(id, signal)));
export const shownSpan = () => current?.span;

function timeline(id, signal) {
  const [span, listeners] = [timeSpan(load), []];
  let read = { points: [], step_s: 1 },
    loading,
    failure = null,
    due = 0,
    now;

  async function load() {
    const mine = (loading = {});
    due = Infinity;
    try {
      const found = await readSpan(`packs/${id}/history`, span, signal);
      if (mine !== loading) return;
      [read, failure] = [{ ...found, readMs: performance.now() }, null];
      span.set({ neighbours: found.neighbours });
      // An import, or an agent that fills in an outage, adds points that no state announces.
      if (now.pack.status !== "live" || mine.afterOutage) due = Math.min(due, performance.now() + REFRESH_MS);
    } catch (fault) {
      if (mine !== loading) return;
      [read, failure] = [{ points: [], step_s: 1 }, `Its history was not loaded. ${reason(fault)}`];
      due = performance.now() + RETRY_MS;
    }
    loading = null;
    publish();
  }

  /** Returns whether the state was new. */
  function append({ pack, cells, truth }) {
    const [{ points }, last] = [read, read.points.at(-1)];
    if (pack.status !== "live" || span.until !== null || !read.readMs || pack.time_s === last?.time_s) return false;
    // History that was just read may be ahead of the stream, and that is no clock being set back.
    if (pack.time_s < last?.time_s && performance.now() - read.readMs < 3000) return false;
    // The browser's clock may differ from the server's, so only its steps are used.
    read.offset ??= (read.last ?? Date.now() / 1000) - read.readMs / 1000;
    const at = read.offset + performance.now() / 1000;
    const celsius = cells.map((cell) => cell.temperature_c).filter((each) => each != null);
    const { time_s, soc, soc_std, current_a, voltage_v, capacity_revision } = pack;
    const point = { at, time_s, soc, soc_std, current_a, voltage_v, capacity_revision, true_soc: truth?.soc };
    point.temperature_c = celsius.length ? Math.max(...celsius) : null;
    const crowded = points.length > 2 && last.at - points.at(-2).at < (at - points[0].at) / POINTS;
    const replaced = crowded ? points.pop() : {};
    for (const name of RANGED) {
      const known = [point[name], replaced[`min_${name}`], replaced[`max_${name}`]].filter((each) => each != null);
      if (known.length) [point[`min_${name}`], point[`max_${name}`]] = [Math.min(...known), Math.max(...known)];
    }
    points.push(point);
    while (points[0].at < at - span.length_s - read.step_s) points.shift();
    return true;
  }

  function publish() {
    const waiting =
      failure ??
      (!read.readMs
        ? "Loading"
        : read.points.length && (span.until !== null || "Earlier" in span.neighbours)
          ? "This span has only one point. Choose a longer one."
          : now.pack.status === "live"
            ? "The line starts with its next states."
            : "No history is kept for it yet.");
    self.shown = { ...laidOut(read.points, read.step_s, span.simulated), step_s: read.step_s, waiting };
    for (const listener of listeners) listener();
  }

  const self = {
    signal,
    span,
    /** {points, byServer, step_s, waiting} */
    shown: { points: [], step_s: 1, waiting: "Loading" },
    /** The options that give a chart the page's cursor, and let a drag across it choose the span. */
    linked: {
      cursor: `pack ${id}`,
      onDrag: (from, to) => span.zoom(Math.floor(from.at), Math.ceil(to.at) + read.step_s - 1),
    },
    /** The span as `since` and `until`, for a download. */
    query: () => `since=${read.first ?? 0}${span.until === null ? "" : `&until=${span.until}`}`,
    listen: (listener) => listeners.push(listener),
    reload: () => ([read.afterOutage, due] = [read.points.length > 0, 0]),
    update(next) {
      if (next === now) return;
      const [before, { pack }] = [now?.pack, (now = next)];
      if (now.truth && !span.simulated) span.set({ simulated: true, ...(!before && { length_s: 180 }) });
      const isBack = before && pack.status === "live" && before.status !== "live";
      // Its first point after the outage shows where the gap ends, so no state is appended until that is read.
      if (isBack) [read.readMs, read.afterOutage, loading, due] = [null, true, null, performance.now() + SETTLE_MS];
      if (before && pack.status !== "live" && pack.issued_revision !== before.issued_revision) {
        due = Math.min(due, performance.now() + SETTLE_MS);
      }
      if (performance.now() >= due) {
        load();
        loading.afterOutage = read.afterOutage;
      }
      if (append(now)) publish();
    },
  };
  return self;
}
