// The dialog of one cell: its voltage, SOC, temperature and SOH over time, against the pack's other cells.
import { reason } from "./api.js";
import { chart, keys, padded } from "./chart.js";
import { button, choice, fill, h } from "./dom.js";
import { inTime, readLife } from "./revisions.js";
import { laidOut, readSpan, timeSpan } from "./spans.js";
import { shownSpan } from "./timeline.js";
import { amount, capital, scaled } from "./words.js";

/** For each view, the axis's unit, the factor that gives it, and the axis's least length. */
const READINGS = [
  {
    key: "voltage_v",
    name: "Voltage",
    Values: { unit: "V", digits: 3, by: 1, least: 0.05 },
    Difference: { unit: "mV", digits: 0, by: 1000, least: 20 },
  },
  {
    key: "soc",
    name: "State of charge",
    Values: { unit: "%", digits: 1, by: 100, least: 5, limits: [0, 100] },
    Difference: { unit: "pt", digits: 1, by: 100, least: 4 },
  },
  {
    key: "temperature_c",
    name: "Temperature",
    Values: { unit: "°C", digits: 1, by: 1, least: 4 },
    Difference: { unit: "°C", digits: 1, by: 1, least: 4 },
  },
];
const VIEWS = ["Values", "Difference"];
const OTHERS = { low: "othersLow", high: "othersHigh", colour: "others", label: "Other cells" };
const [REVISIONS, NEWEST, REST_MS, RETRY_MS] = [300, 10, 5000, 3000];
const NO_READINGS = "No reading of this cell is kept. An import, or an outage that was filled in, has only the pack's.";

export const cellName = (cell) => (cell.label ? `${capital(cell.label)} cell` : `Cell ${cell.cell}`);

/** Opens it in `parent`, for the cell at `index`. `onClose` gets the index of the cell that was shown last. */
export function showCell(parent, now, index, onClose) {
  const closing = new AbortController();
  const { signal } = closing;
  const span = timeSpan(loadReadings);
  const { length_s, until, simulated } = shownSpan() ?? span;
  span.set({ length_s, until, simulated });
  let read = { points: [], step_s: 1 },
    waiting = "Loading",
    view = VIEWS[0],
    life = null,
    loading,
    due = { readings: 0, life: 0 },
    loadedLife;

  const readingChart = (name, { unit, digits, least, limits }) =>
    chart(signal, {
      label: `${name} of this cell and the others`,
      height: 190,
      unit,
      digits,
      cursor: "cell",
      onDrag: (from, to) => span.zoom(from.at, to.at + read.step_s - 1),
      range: (low, high) => padded(low, high, least, limits),
      bands: [OTHERS, { low: "low", high: "high", colour: "current-range", label: "Its range" }],
      lines: [{ key: "value", colour: "accent", label: "This cell", width: 1.5, dots: true }],
    });
  const readings = READINGS.map((reading) => VIEWS.map((each) => readingChart(reading.name, reading[each])));
  const health = chart(signal, {
    label: "State of health of this cell and the others",
    height: 190,
    unit: "%",
    range: (low, high) => padded(low, high, 4),
    bands: [OTHERS, { low: "low", high: "high", colour: "band", label: "95 % band" }],
    lines: [{ key: "value", colour: "accent", label: "This cell" }],
    more: (point) => `Capacity: ${amount(point.capacity_ah, "Ah")}`,
  });

  async function loadReadings() {
    const mine = (loading = {});
    due.readings = Infinity;
    let found, words;
    try {
      found = await readSpan(`packs/${now.pack.id}/cells/${index + 1}/history`, span, signal);
      words = found.points.length ? "This span has only one point." : NO_READINGS;
    } catch (fault) {
      words = `Its history was not loaded. ${reason(fault)}`;
    }
    if (mine !== loading) return;
    [read, waiting] = [found ?? { points: [], step_s: 1, neighbours: {} }, words];
    due.readings = performance.now() + (found ? Math.max(REST_MS, 500 * read.step_s) : RETRY_MS);
    span.set({ neighbours: read.neighbours });
    drawReadings();
  }

  function drawReadings() {
    const { points } = laidOut(read.points, read.step_s, span.simulated);
    const { replaced_at } = now.pack;
    const replaced = points.find((point, n) => point.at >= replaced_at && points[n - 1]?.at < replaced_at);
    const delta = view === "Difference" ? "delta_" : "";
    READINGS.forEach(({ key, name, [view]: { by } }, n) => {
      const shown = points.map((point) => {
        const of = (prefix) => scaled(point[prefix + delta + key], by);
        const others = { othersLow: of("others_min_"), othersHigh: of("others_max_") };
        return { at: point.at, time_s: point.time_s, value: of(""), low: of("min_"), high: of("max_"), ...others };
      });
      const known = shown.some((point) => point.value != null);
      const guessed = key === "temperature_c" && points.some((point) => point.temperature_estimated);
      readings[n].forEach((each, place) => (each.element.hidden = VIEWS[place] !== view));
      readings[n][VIEWS.indexOf(view)].show({
        points: known ? shown : [],
        rule: delta ? 0 : null,
        marks: replaced ? [{ time_s: replaced.time_s }] : [],
        legend: legend(
          shown,
          `This cell${guessed ? ", estimated" : ""}${delta ? ", less the median" : ""}`,
          shown.some((point) => point.low < point.high) && ["Its range", "current-range", "area"],
          replaced && ["Replacement", "mark", "mark"],
        ),
        waiting: known || !points.length ? waiting : `No ${name.toLowerCase()} was reported in this span.`,
      });
    });
  }

  async function loadLife(wanted) {
    due.life = Infinity;
    try {
      [life, loadedLife] = [inTime(await readLife(now.pack, signal, REVISIONS, NEWEST)), wanted];
      drawLife();
    } catch (fault) {
      health.show({ points: [], waiting: `Its health was not loaded. ${reason(fault)}` });
    }
    due.life = performance.now() + REST_MS;
  }

  function drawLife() {
    const points = (life ?? [])
      .filter(({ cells }) => index < cells.soh.length)
      .map(({ time_s, cells }) => {
        const [value, capacity_ah] = [100 * cells.soh[index], cells.capacity_ah[index]];
        const width = (2 * value * cells.capacity_std_ah[index]) / capacity_ah;
        const rest = cells.soh.filter((_, n) => n !== index);
        const others = rest.length && { othersLow: 100 * Math.min(...rest), othersHigh: 100 * Math.max(...rest) };
        return { time_s, value, capacity_ah, low: value - width, high: value + width, ...others };
      });
    const name = `This cell, now ${amount(points.at(-1)?.capacity_ah, "Ah")}`;
    const lacking = points.length ? "The line starts with the second estimate." : "SOH is not known yet.";
    const shownLegend = legend(points, name, ["95 % band", "band", "area"]);
    health.show({ points, legend: shownLegend, waiting: life ? lacking : "Loading" });
  }

  const title = h("h2", { id: "cell-title" });
  const list = h(
    "select",
    { "aria-label": "Cell", onchange: () => choose(list.selectedIndex) },
    now.cells.map((cell) => h("option", cellName(cell))),
  );
  const turn = (label, step) => button(label, () => choose((index + step + list.length) % list.length));
  function choose(chosen) {
    index = list.selectedIndex = chosen;
    fill(title, list.value);
    [read, waiting] = [{ points: [], step_s: 1 }, "Loading"];
    drawReadings();
    loadReadings();
    drawLife();
  }

  const part = (name, ...charts) => h("div.charts", h("h3", name), ...charts.map((each) => each.element));
  const ofSeveral = list.length > 1 && [
    h("div.cell-choice", turn("Previous", -1), list, turn("Next", 1)),
    choice("Show", VIEWS, view, (name) => ((view = name), drawReadings())),
  ];
  const dialog = h(
    "dialog.cell-history",
    { "aria-labelledby": title.id, onclose: () => (closing.abort(), dialog.remove(), onClose(index)) },
    h(
      "div.heading",
      title,
      button("Close", () => dialog.close()),
    ),
    h("div.heading", ofSeveral, span.controls()),
    h(
      "div.split",
      READINGS.map(({ name }, n) => part(name, ...readings[n])),
      part("State of health, over the battery's life", health),
    ),
  );
  addEventListener("hashchange", () => closing.abort(), { signal });
  parent.append(dialog);
  dialog.showModal();
  choose(index);

  function update(next) {
    const { pack } = (now = next);
    const follows = pack.status === "live" && span.until === null;
    if (performance.now() >= due.readings && (follows || !read.points.length)) loadReadings();
    const wanted = [pack.issued_revision, pack.superseded_revision].join();
    if (wanted !== loadedLife && performance.now() >= due.life) loadLife(wanted);
  }
  update(now);
  return { update };
}

const legend = (points, name, ...more) =>
  keys([name, "accent"], points.some((point) => point.othersLow != null) && ["Other cells", "others", "area"], ...more);
