// For a simulated fleet: each pack's error from its first state on, before and after the cloud sent its capacity.
import { get, pause } from "./api.js";
import { chart, keys } from "./chart.js";
import { fill, h } from "./dom.js";
import { count, number } from "./words.js";

const PACKS = 8,
  POINTS = 60,
  REFRESH_MS = 1000;

export function proof(signal) {
  const lines = Array.from({ length: PACKS }, (_, n) => [
    { key: `before${n}`, colour: "before", width: 1.5 },
    { key: `after${n}`, colour: "accent", width: 1.5 },
  ]).flat();
  const label = "Each simulated pack's SOC less its true SOC, since it started";
  const errors = chart(signal, {
    label,
    height: 180,
    lines,
    range: (low, high) => [Math.floor(Math.min(low, -1)), Math.ceil(Math.max(high, 3))],
    unit: "",
  });
  const [figures, method] = [h("dl"), h("p.note")];
  const text = h(
    "div",
    h("h2", "SOC against the simulator's truth"),
    h("p.soft", "Agents start by assuming new cells. After a first cycle the cloud sends each cell's capacity down."),
    figures,
    method,
  );
  const element = h("section.panel.proof", { hidden: "" }, text, errors.element);
  const histories = new Map();
  let loading = false;

  async function load(packs) {
    const wanted = packs.filter(
      ({ id, status }) => !histories.has(id) || (histories.get(id).length < POINTS && status === "live"),
    );
    if (!wanted.length) return;
    await Promise.all(
      wanted.map(async ({ id }) => histories.set(id, (await get(`packs/${id}/history?limit=${POINTS}`, signal)).items)),
    );
    draw(packs.map(({ id }) => histories.get(id)));
  }

  function draw(each) {
    const [points, marks, sizes] = [new Map(), [], { before: [], after: [] }];
    each.forEach((history, n) => {
      const known = history.filter((point) => point.true_soc != null);
      // Packs share the axis by the count of their points, so that a pause between two runs leaves no hole.
      known.forEach((point, place) => {
        const error = 100 * (point.soc - point.true_soc);
        const stage = point.capacity_revision ? "after" : "before";
        const row = points.get(place) ?? { time_s: point.time_s - known[0].time_s };
        points.set(place, row);
        row[stage + n] = error;
        sizes[stage].push(Math.abs(error));
        if (stage === "after" && known[place - 1]?.capacity_revision === 0) {
          const last = points.get(place - 1);
          marks.push({ time_s: last.time_s, value: (last[stage + n] = last[`before${n}`]) });
        }
      });
    });
    const figure = (title, stage, values = sizes[stage]) =>
      h(
        "div",
        h("dt", title),
        h(
          `dd.figure.${stage}`,
          number(values.length ? values.reduce((a, b) => a + b) / values.length : null, 1),
          " ",
          h("small", "points"),
        ),
      );
    fill(figures, figure("Before", "before"), figure("After", "after"));
    fill(method, `Simulated. The mean error of ${count(each.length, "pack")}, as drawn.`);
    const legend = keys(
      ["Error in points, capacity assumed", "before"],
      ["Capacity from the cloud", "accent"],
      ["First update", "mark", "mark"],
    );
    const rows = [...points.values()].filter((row, n, all) =>
      all.slice(0, n).every((earlier) => earlier.time_s < row.time_s),
    );
    errors.show({ points: rows, marks, legend, rule: 0, waiting: "Waiting for the first states." });
  }

  return {
    element,
    async update(simulated) {
      element.hidden = !simulated.length;
      if (loading) return;
      loading = true;
      // The stream says when the cloud is away, and the next event tries again.
      await load(simulated.slice(0, PACKS)).catch(() => {});
      await pause(REFRESH_MS);
      loading = false;
    },
  };
}
