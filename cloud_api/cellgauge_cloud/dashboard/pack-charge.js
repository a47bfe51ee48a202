// SOC over time: stored history, then each live state. A simulated pack also has its truth, and the difference.
import { chart, keys } from "./chart.js";
import { h, panel } from "./dom.js";
import { timelineOf } from "./timeline.js";
import { scaled } from "./words.js";

export function chargePanel(id, signal, health) {
  const timeline = timelineOf(id, signal);
  const soc = chart(signal, {
    ...timeline.linked,
    label: "State of charge over time",
    height: 220,
    unit: "%",
    range: () => [0, 100],
    bands: [
      { low: "lowest", high: "highest", colour: "others", label: "Range" },
      { low: "low", high: "high", colour: "band" },
    ],
    lines: [
      { key: "soc", colour: "accent", label: "Estimate", dots: true },
      { key: "truth", colour: "truth", label: "Truth", dashed: true },
    ],
  });
  const error = chart(signal, {
    ...timeline.linked,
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
  const note = h("p.note", { hidden: "" }, "The buttons are in real time, and the axis in the simulated pack's own.");
  let marked;

  function draw() {
    const [{ points, byServer, waiting }, { simulated }] = [timeline.shown, timeline.span];
    const shown = points.map((point, n, all) => {
      if (point.soc == null) return point;
      const [value, width] = [100 * point.soc, 200 * point.soc_std];
      const off = point.true_soc == null ? null : value - 100 * point.true_soc;
      return {
        at: point.at,
        time_s: point.time_s,
        soc: value,
        low: Math.max(value - width, 0),
        high: Math.min(value + width, 100),
        lowest: scaled(point.min_soc, 100),
        highest: scaled(point.max_soc, 100),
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
      shown.some((point) => point.lowest < point.low || point.highest > point.high) && ["Range", "others", "area"],
      simulated && ["Truth", "truth", "dashed"],
      ["Capacity update", "mark", "mark"],
    );
    const marks = health.updates().map((each) => ({ time_s: byServer ? each.issued_at : each.time_s }));
    soc.show({ points: shown, marks, legend, waiting });
    error.element.hidden = !simulated || shown.length < 2;
    note.hidden = error.element.hidden;
    const assumed = shown.some((point) => point.before != null);
    error.show({
      points: shown,
      rule: 0,
      legend: keys(["Estimate − truth, in points", "accent"], assumed && ["While capacity was assumed", "before"]),
    });
  }

  const charts = h("div.charts.fresh", soc.element, error.element);
  timeline.listen(draw);
  return {
    element: panel("State of charge", timeline.span.controls(), charts, note),
    reload: timeline.reload,
    update(now) {
      timeline.update(now);
      const newest = health.updates().at(-1)?.revision ?? 0;
      if (marked !== newest) draw();
      marked = newest;
    },
  };
}

/** Never so narrow that noise looks like news. */
const aroundZero = (low, high) => [-1, 1].map((side) => side * Math.ceil(Math.max(-low, high, 2)));
