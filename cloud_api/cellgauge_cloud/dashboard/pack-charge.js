// SOC over time: stored history, then each live state. A simulated pack also has its truth, and the difference.
import { get, reason } from "./api.js";
import { chart, keys, rising } from "./chart.js";
import { choice, h, panel } from "./dom.js";
import { scaled } from "./words.js";

const SPANS_S = { "3 min": 180, "1 h": 3600, "1 day": 86400, "30 days": 30 * 86400 };
const POINTS = 900;

export function chargePanel(id, signal, health) {
  const soc = chart(signal, {
    label: "State of charge over time",
    height: 220,
    unit: "%",
    range: () => [0, 100],
    bands: [{ low: "low", high: "high", colour: "band" }],
    lines: [
      { key: "soc", colour: "accent", label: "Estimate" },
      { key: "truth", colour: "truth", label: "Truth", dashed: true },
    ],
  });
  const error = chart(signal, {
    label: "The estimate less the truth",
    height: 120,
    unit: "",
    range: aroundZero,
    bands: [{ low: "below", high: "above", colour: "band" }],
    lines: [
      { key: "before", colour: "before", label: "Error" },
      { key: "after", colour: "accent", label: "Error" },
    ],
  });
  const [spans, note] = [
    h("span"),
    h("p.note", { hidden: "" }, "The buttons are in real time, and the axis in the simulated pack's own."),
  ];
  let span,
    points = [],
    loaded = null,
    failure = null,
    simulated = false;

  /** The span ends at the newest point, so that a pack which has gone quiet still shows its last hours. */
  async function load() {
    const mine = (loaded = {});
    try {
      const read = async (query) => (await get(`packs/${id}/history?${query}`, signal)).items;
      const until = (await read("order=newest&limit=1"))[0]?.at ?? 0;
      const since = (await read(`since=${Math.max(until - SPANS_S[span], 0)}&limit=1`))[0]?.at ?? 0;
      const items = await read(`since=${since}&step_s=${Math.max(Math.ceil((until - since) / POINTS), 1)}&limit=1000`);
      if (mine === loaded) [points, failure, mine.done] = [items, null, performance.now()];
    } catch (fault) {
      [points, failure] = [[], reason(fault)];
      setTimeout(() => mine === loaded && (loaded = null), 3000);
    }
    draw();
  }

  function append({ pack, truth }) {
    const last = points.at(-1);
    if (pack.status !== "live" || !loaded.done || pack.time_s === last?.time_s) return;
    // History that was just read may be ahead of the stream, and that is no clock being set back.
    if (pack.time_s < last?.time_s && performance.now() - loaded.done < 3000) return;
    // The browser's clock may differ from the server's, so only its steps are used.
    loaded.offset ??= (last?.at ?? 0) - performance.now() / 1000;
    const at = loaded.offset + performance.now() / 1000;
    if (points.length > 2 && at - points.at(-2).at < (at - points[0].at) / POINTS) points.pop();
    points.push({ ...pack, at, true_soc: truth?.soc });
    while (points[0].at < at - SPANS_S[span]) points.shift();
  }

  function draw() {
    const shown = withGaps(rising(points)).map((point, n, all) => {
      if (point.soc == null) return point;
      const [value, width] = [100 * point.soc, 200 * point.soc_std];
      const off = point.true_soc == null ? null : value - 100 * point.true_soc;
      return {
        time_s: point.time_s,
        soc: value,
        low: Math.max(value - width, 0),
        high: Math.min(value + width, 100),
        truth: scaled(point.true_soc, 100),
        below: -Math.min(width, 10),
        above: Math.min(width, 10),
        before: point.capacity_revision ? null : off,
        after: point.capacity_revision || all[n + 1]?.capacity_revision ? off : null,
      };
    });
    const legend = keys(
      ["Estimate", "accent"],
      ["95 % band", "band", "area"],
      simulated && ["Truth", "truth", "dashed"],
      ["Capacity update", "mark", "mark"],
    );
    const marks = health.updates().map(({ time_s }) => ({ time_s }));
    soc.show({ points: shown, marks, legend, waiting: failure ?? "The line starts with its next states." });
    error.element.hidden = !simulated || shown.length < 2;
    note.hidden = error.element.hidden;
    const assumed = shown.some((point) => point.before != null);
    error.show({
      points: shown,
      rule: 0,
      legend: keys(["Estimate − truth, in points", "accent"], assumed && ["While capacity was assumed", "before"]),
    });
  }

  return {
    element: panel("State of charge", spans, h("div.charts.fresh", soc.element, error.element), note),
    reload: () => (loaded = null),
    update(now) {
      simulated ||= now.truth !== null;
      if (!span) {
        span = simulated ? "3 min" : "1 day";
        spans.append(choice("Span of time", Object.keys(SPANS_S), span, (chosen) => ((span = chosen), load())));
      }
      if (!loaded) load();
      append(now);
      draw();
    },
  };
}

/** Never so narrow that noise looks like news. */
const aroundZero = (low, high) => [-1, 1].map((side) => side * Math.ceil(Math.max(-low, high, 2)));

/** No line is drawn across a time from which nothing was heard. */
function withGaps(points) {
  const steps = points.slice(1).map((point, n) => point.at - points[n].at);
  const longer = (n) =>
    steps[n] > 200 && steps[n] > 2.5 * Math.max(steps[n - 1] ?? 0, steps[n + 1] ?? 0) && steps.length > 1;
  return points.flatMap((point, n) =>
    longer(n) ? [point, { time_s: (point.time_s + points[n + 1].time_s) / 2 }] : [point],
  );
}
