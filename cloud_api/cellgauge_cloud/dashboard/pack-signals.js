// Voltage, current and temperature over time. A band shows the extremes that a mean would hide.
import { chart, keys, padded } from "./chart.js";
import { fill, h, panel } from "./dom.js";
import { cellsField, downloadButton } from "./downloads.js";
import { field } from "./forms.js";
import { timelineOf } from "./timeline.js";
import { duration } from "./words.js";

/** `least` is the narrowest axis, so that noise does not look like news. */
const SIGNALS = [
  { key: "voltage_v", name: "Voltage", colour: "voltage", unit: "V", digits: 2, least: 0.2 },
  { key: "current_a", name: "Current", colour: "current", unit: "A", digits: 2, least: 1, rule: 0 },
  { key: "temperature_c", name: "Temperature", colour: "temperature", unit: "°C", digits: 1, least: 4 },
];
const LEGENDS = { Voltage: "Voltage", Current: "Current, positive when charging", Temperature: "Warmest cell" };

export function signalsPanel(id, signal) {
  const timeline = timelineOf(id, signal);
  const charts = SIGNALS.map(({ key, name, colour, unit, digits, least, rule }) =>
    chart(signal, {
      ...timeline.linked,
      label: `${name} over time`,
      height: 170,
      unit,
      digits,
      range: (low, high) => padded(Math.min(low, rule ?? low), Math.max(high, rule ?? high), least),
      bands: [{ low: `min_${key}`, high: `max_${key}`, colour: `${colour}-range`, label: "Range", edged: true }],
      lines: [{ key, colour, label: name, width: 1.5, dots: true }],
    }),
  );
  const note = h("p.note");
  let guessed = false;

  function draw() {
    const { points, step_s, waiting } = timeline.shown;
    const drawn = points.length > 1;
    let anyRange = false;
    SIGNALS.forEach(({ key, name, colour, rule }, n) => {
      const known = points.some((point) => point[key] != null);
      const ranged = points.some((point) => point[`min_${key}`] < point[`max_${key}`]);
      anyRange ||= ranged;
      charts[n].element.hidden = n > 0 && !drawn;
      charts[n].show({
        points: known ? points : [],
        rule,
        legend: keys(
          [LEGENDS[name] + (name === "Temperature" && guessed ? ", estimated" : ""), colour],
          ranged && ["Range", `${colour}-range`, "area"],
        ),
        waiting: drawn ? `No ${name.toLowerCase()} was reported in this span.` : waiting,
      });
    });
    note.hidden = !drawn;
    const means = anyRange && step_s > 1 && `Lines are means over ${duration(step_s)}. `;
    fill(note, means, h("span.wide", "Drag across a chart to see that part."));
  }

  const spanField = () =>
    field("Span", "span", {
      options: [
        ["since=0", "All that is kept"],
        [timeline.query(), "What the charts show"],
      ],
    });
  const save = downloadButton(id, "history", "history", () => [spanField(), cellsField("cells=false")]);
  timeline.listen(draw);
  draw();
  return {
    element: panel(
      "Voltage, current and temperature",
      [timeline.span.controls(), save],
      h(
        "div.charts.signals",
        charts.map((each) => each.element),
      ),
      note,
    ),
    update(now) {
      guessed = now.cells.length > 0 && now.cells.every((cell) => cell.temperature_estimated);
      timeline.update(now);
    },
  };
}
