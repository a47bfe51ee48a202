// One kind of chart, on uPlot: lines and bands, mostly over time, with marks, in the theme's colours.
import { fill, h } from "./dom.js";
import { clock, isUnix, number } from "./words.js";

const FONT = "12px Inter, system-ui, sans-serif";
const STEPS_S = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 14400, 21600, 43200].concat(
  [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000, 1e5, 1e8].map((days) => 86400 * days),
);
const LEAST_DRAG = 6;
const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** A point whose time is not later than the one before it shows that the clock was set back, and starts afresh. */
export function rising(points) {
  const kept = [];
  for (const point of points) {
    if (point.time_s < kept.at(-1)?.time_s) kept.length = 0;
    if (point.time_s !== kept.at(-1)?.time_s) kept.push(point);
  }
  return kept;
}

/** An axis with a little room beyond the values, at least `least` long, and within `limits`. */
export function padded(low, high, least, limits = [-Infinity, Infinity]) {
  const room = Math.max(0.06 * (high - low), (least - (high - low)) / 2);
  return [Math.max(low - room, limits[0]), Math.min(high + room, limits[1])];
}

export const keys = (...entries) =>
  entries
    .filter(Boolean)
    .map(([label, name, shape = ""]) => h("li", h(`i.${shape}`, { "--key": `var(--${name})` }), label));

/**
 * `lines` are {key, colour, label, dashed, joined, dots}, and `bands` {low, high, colour, label, edged}; each key names
 * a field of the points, which also have `time_s`. The cursor reads out whatever has a label, and then `more(point)`.
 * `dots` shows a point that has a gap on both sides, and `edged` a band that is thinner than a pixel.
 * `height` is the least, and `range` gives the axis from the lowest and highest value.
 * `across` puts another field on the horizontal axis: {key, tick, name}, where the last two give a value's text.
 * Charts with one `cursor` name move their cursors together. `onDrag` gets the points at the two ends of a drag.
 */
export function chart(signal, { label, height, lines, bands = [], range, unit, digits = 1, across, ...optional }) {
  const { cursor, onDrag, more } = optional;
  const x = (point) => point[across?.key ?? "time_s"];
  const plot = h("div.plot", { role: "img", "aria-label": label });
  const [legend, notice, readout] = [h("ul.legend"), h("div.empty"), h("div.readout", { hidden: "" })];
  const element = h("figure.chart", legend, plot, notice, readout);
  const series = [
    ...bands.flatMap((each) => [
      { ...each, key: each.high, edge: true },
      { ...each, key: each.low, edge: true },
    ]),
    ...lines,
  ];
  let u,
    unix,
    shown = { points: [] };
  plot.style.minHeight = `${height}px`;

  function create() {
    const axis = {
      font: FONT,
      stroke: colour("soft"),
      grid: { stroke: colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const ticks = across ? { values: (_, all) => all.map(across.tick) } : { incrs: STEPS_S, values: elapsed };
    const options = {
      width: plot.clientWidth,
      height: plot.clientHeight,
      padding: [10, across ? 24 : 18, 0, 0],
      legend: { show: false },
      cursor: {
        y: false,
        points: { show: false },
        drag: { x: Boolean(onDrag), y: false, setScale: false },
        ...(cursor && { sync: { key: cursor, filters: { pub: (type) => type === "mousemove" } } }),
      },
      scales: { x: { time: unix }, y: { range: (_, low, high) => range(low ?? 0, high ?? 0) } },
      axes: [
        { ...axis, size: unix ? 42 : 26, space: 70, ...(!unix && ticks) },
        {
          ...axis,
          size: (unit === "%" || !unit) && !cursor ? 50 : 64,
          space: 24,
          values: (_, all) => all.map((tick) => number(tick, decimals(all), unit)),
        },
      ],
      series: [
        {},
        ...series.map((each) => ({
          stroke: each.edge && !each.edged ? "transparent" : colour(each.colour),
          width: each.edged ? 1 : each.dashed ? 1.3 : (each.width ?? 2),
          dash: each.dashed ? [4 * devicePixelRatio, 3 * devicePixelRatio] : undefined,
          spanGaps: each.joined,
          points: { show: false },
        })),
      ],
      bands: bands.map((each, n) => ({ series: [2 * n + 1, 2 * n + 2], fill: colour(each.colour) })),
      hooks: { draw: [decorate], setCursor: [read], setSelect: [dragged] },
    };
    return new uPlot(options, columns(), plot);
  }

  const columns = () => [
    shown.points.map(x),
    ...series.map(({ key }) => shown.points.map((point) => point[key] ?? null)),
  ];

  /** `rule` is a level; `marks` are {time_s, value}, on the top edge if they have no value. */
  function decorate({ ctx, bbox }) {
    const size = devicePixelRatio * ((shown.marks?.length ?? 0) > 60 ? 2 : 3.5);
    ctx.save();
    if (shown.rule != null && shown.rule >= u.scales.y.min && shown.rule <= u.scales.y.max) {
      const y = u.valToPos(shown.rule, "y", true);
      ctx.fillStyle = colour(shown.rule ? "bad" : "soft")();
      ctx.fillRect(bbox.left, Math.round(y), bbox.width, devicePixelRatio);
    }
    for (const { key, colour: name } of lines.filter((line) => line.dots)) {
      ctx.fillStyle = colour(name)();
      shown.points.forEach((point, n, all) => {
        if (point[key] == null || all[n - 1]?.[key] != null || all[n + 1]?.[key] != null) return;
        const centre = [u.valToPos(x(point), "x", true), u.valToPos(point[key], "y", true)];
        ctx.beginPath();
        ctx.arc(...centre, 2.5 * devicePixelRatio, 0, 2 * Math.PI);
        ctx.fill();
      });
    }
    ctx.fillStyle = colour("mark")();
    for (const mark of shown.marks ?? []) {
      const left = u.valToPos(mark.time_s, "x", true);
      const y = mark.value == null ? bbox.top : u.valToPos(mark.value, "y", true) - devicePixelRatio;
      if (left < bbox.left - 1 || left > bbox.left + bbox.width + 1) continue;
      ctx.beginPath();
      [
        [left, y],
        [left - size, y - 2 * size],
        [left + size, y - 2 * size],
      ].forEach((corner) => ctx.lineTo(...corner));
      ctx.fill();
    }
    ctx.restore();
  }

  function dragged({ select: { left, width } }) {
    const [from, to] = [left, left + width].map((place) => u.posToIdx(place));
    u.setSelect({ width: 0, height: 0 }, false);
    if (width >= LEAST_DRAG && from < to) onDrag(shown.points[from], shown.points[to]);
  }

  function read({ cursor }) {
    const point = cursor.left >= 0 && shown.points[cursor.idx];
    const known = point ? lines.filter((line) => line.label && point[line.key] != null) : [];
    readout.hidden = !known.length;
    if (!known.length) return;
    const values = known.map((line) => `${line.label}: ${number(point[line.key], digits, unit)}`);
    for (const band of bands.filter((each) => each.label && point[each.low] != null)) {
      const [low, high] = [band.low, band.high].map((key) => number(point[key], digits, unit));
      if (low !== high) values.push(`${band.label}: ${number(point[band.low], digits)} to ${high}`);
      else if (low !== number(point[known[0].key], digits, unit)) values.push(`${band.label}: ${low}`);
    }
    fill(readout, [(across?.name ?? clock)(x(point)), ...values, ...(more ? [more(point)] : [])].join("\n"));
    const at = u.bbox.left / devicePixelRatio + cursor.left;
    const left = at > plot.clientWidth / 2 ? at - 12 - readout.offsetWidth : at + 12;
    readout.style.left = `${Math.max(Math.min(left, plot.clientWidth - readout.offsetWidth), 0)}px`;
  }

  function draw() {
    const enough = shown.points.length > 1;
    notice.hidden = enough;
    fill(notice, shown.waiting);
    fill(legend, enough && shown.legend);
    if (u && (!enough || unix !== isUnix(x(shown.points[0])))) u = void u.destroy();
    if (!enough || !plot.clientWidth) return;
    unix = isUnix(x(shown.points[0]));
    if (u) u.setData(columns());
    else u = create();
  }

  const resizing = new ResizeObserver(() =>
    u && plot.clientWidth ? u.setSize({ width: plot.clientWidth, height: plot.clientHeight }) : draw(),
  );
  resizing.observe(plot);
  addEventListener("theme", () => u?.redraw(), { signal });
  signal.addEventListener("abort", () => (resizing.disconnect(), u?.destroy()));
  return {
    element,
    /** {points, legend, marks, rule, waiting}: the last is shown while there is too little to draw. */
    show(content) {
      shown = content;
      if (!signal.aborted) draw();
    },
  };
}

/** As few as show each tick exactly. */
const decimals = (ticks) =>
  [0, 1, 2].find((digits) => ticks.every((tick) => Math.abs(tick - tick.toFixed(digits)) < 1e-9)) ?? 3;

function elapsed(_, ticks, __, ___, step) {
  const [size, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([each]) => step >= each) ?? [1, "s"];
  return ticks.map((tick) => number(tick / size, 0, unit));
}
