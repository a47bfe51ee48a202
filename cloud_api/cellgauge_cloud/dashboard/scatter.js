// A scatter plot of percentages on uPlot, over a trend and its range. uPlot draws the axes, and the rest is drawn here.
import { fill, h } from "./dom.js";
import { number } from "./words.js";

const FONT = "12px Inter, system-ui, sans-serif";
/** With more points than the first, only marked ones have their band. The pointer finds one within the second, in px. */
const [FEW, NEAR] = [60, 16];
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function scatter(signal, { label, across, onChoose }) {
  const plot = h("div.plot", { role: "img", "aria-label": label });
  const [legend, readout] = [h("ul.legend"), h("div.readout", { hidden: "" })];
  const element = h("figure.chart.scatter", legend, plot, h("figcaption.note", across), readout);
  let u, shown;

  const hasBand = (point) => point.marked || shown.points.length <= FEW;
  const size = () => ({ width: plot.clientWidth, height: plot.clientHeight });

  /** Two corners, from which uPlot takes its scales. */
  function extent() {
    const reach = (point) => (hasBand(point) ? point.reach : 0);
    const levels = [
      ...shown.points.flatMap((point) => [point.y - reach(point), point.y + reach(point)]),
      ...shown.trend.flatMap(([, ...each]) => each),
    ];
    const most = Math.max(1, ...shown.points.map((point) => point.x));
    return [
      [-0.02 * most, 1.04 * most],
      [Math.floor(Math.min(...levels) - 1), Math.ceil(Math.max(...levels) + 1)],
    ];
  }

  function create() {
    const axis = {
      font: FONT,
      stroke: () => colour("soft"),
      grid: { stroke: () => colour("grid"), width: 1 },
      ticks: { show: false },
    };
    const ticks = (unit) => (_, all) => all.map((tick) => number(tick, all.every(Number.isInteger) ? 0 : 2, unit));
    const exactly = (_, low, high) => [low, high];
    const options = {
      ...size(),
      padding: [10, 14, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, range: exactly }, y: { range: exactly } },
      axes: [
        { ...axis, size: 26, space: 70, values: ticks("") },
        { ...axis, size: 54, space: 30, incrs: [1, 2, 5, 10, 20, 50], values: ticks("%") },
      ],
      series: [{}, { paths: () => null, points: { show: false } }],
      hooks: { draw: [paint] },
    };
    return new uPlot(options, extent(), plot);
  }

  function paint(chart) {
    const { ctx } = chart;
    const at = (x, y) => [chart.valToPos(x, "x", true), chart.valToPos(y, "y", true)];
    const trace = (corners) => (ctx.beginPath(), corners.forEach((corner) => ctx.lineTo(...corner)));
    const line = (n) => shown.trend.map((row) => at(row[0], row[n]));
    const [px, accent, many] = [devicePixelRatio, colour("accent"), shown.points.length > FEW];
    ctx.save();
    ctx.fillStyle = colour("prior-band");
    trace([...line(2), ...line(3).reverse()]);
    ctx.fill();
    ctx.lineWidth = 1.3 * px;
    for (const point of shown.points.toReversed()) {
      const [x, y] = at(point.x, point.y);
      ctx.fillStyle = ctx.strokeStyle = point.marked ? colour(point.marked) : accent;
      ctx.globalAlpha = 0.5;
      if (hasBand(point)) {
        trace([at(point.x, point.y - point.reach), at(point.x, point.y + point.reach)]);
        ctx.stroke();
      }
      ctx.globalAlpha = hasBand(point) ? 1 : 0.45;
      if (point.marked) {
        trace([0, 1, 2, 3].map((n) => [x + 7 * px * Math.cos((n * Math.PI) / 2), y + 7 * px * Math.sin((n * Math.PI) / 2)]));
      } else {
        ctx.beginPath();
        ctx.arc(x, y, (many ? 2 : 4) * px, 0, 2 * Math.PI);
      }
      ctx.fill();
    }
    ctx.globalAlpha = 1;
    ctx.strokeStyle = colour("soft");
    ctx.setLineDash([4 * px, 3 * px]);
    trace(line(1));
    ctx.stroke();
    ctx.restore();
  }

  function nearest({ clientX, clientY }) {
    if (!u) return null;
    const { left, top } = u.over.getBoundingClientRect();
    let [found, least] = [null, NEAR];
    for (const point of shown.points) {
      const far = Math.hypot(left + u.valToPos(point.x, "x") - clientX, top + u.valToPos(point.y, "y") - clientY);
      if (far < least) [found, least] = [point, far];
    }
    return found;
  }

  plot.addEventListener("pointermove", (event) => {
    const point = nearest(event);
    readout.hidden = !point;
    plot.style.cursor = point ? "pointer" : "";
    if (!point) return;
    fill(readout, point.words);
    const { left, top, width } = element.getBoundingClientRect();
    const x = event.clientX - left;
    readout.style.left = `${x > width / 2 ? x - 12 - readout.offsetWidth : x + 12}px`;
    readout.style.top = `${Math.max(event.clientY - top - 12 - readout.offsetHeight, 0)}px`;
  });
  plot.addEventListener("pointerleave", () => (readout.hidden = true));
  plot.addEventListener("click", (event) => nearest(event) && onChoose(nearest(event)));

  function draw() {
    if (!shown || !plot.clientWidth || signal.aborted) return;
    if (u) u.batch(() => (u.setSize(size()), u.setData(extent())));
    else u = create();
  }

  const resizing = new ResizeObserver(draw);
  resizing.observe(plot);
  addEventListener("theme", () => u?.redraw(), { signal });
  signal.addEventListener("abort", () => (resizing.disconnect(), u?.destroy()));
  return {
    element,
    /** `points` are {x, y, reach, words, marked}, where the last names a colour. `trend` has rows of x, y, low, high. */
    show(content) {
      shown = content;
      fill(legend, content.legend);
      draw();
    },
  };
}
