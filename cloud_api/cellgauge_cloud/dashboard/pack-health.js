// SOH at each capacity update, and the forecast from there to the end of life.
import { get, reason } from "./api.js";
import { chart, keys } from "./chart.js";
import { fill, h, panel } from "./dom.js";
import { cellsField, downloadButton } from "./downloads.js";
import { inOrder, inTime, readLife } from "./revisions.js";
import { count, duration, number, percent, scaled } from "./words.js";

const POINTS = 1000,
  NEWEST = 100,
  AHEAD = 2,
  STEPS = 40,
  REST_MS = 2000;

export function healthPanel(id, signal) {
  const soh = chart(signal, {
    label: "State of health over time, and its forecast",
    height: 230,
    unit: "%",
    range: (low, high) => [
      Math.floor(Math.min(low, scaled(forecast?.end_of_life, 100) ?? low) - 1),
      Math.ceil(high + 1),
    ],
    bands: [
      { low: "low", high: "high", colour: "band", joined: true },
      { low: "soon", high: "late", colour: "forecast-band" },
    ],
    lines: [
      { key: "soh", colour: "accent", label: "Estimate", joined: true },
      { key: "truth", colour: "truth", label: "Truth", dashed: true, joined: true },
      { key: "expected", colour: "forecast", label: "Forecast" },
    ],
  });
  const [outlook, note] = [h("p"), h("p.note")];
  let updates = [],
    forecast,
    outdated,
    loaded,
    busy = false;

  async function load(pack, truth) {
    if (outdated !== pack.superseded_revision) [updates, outdated] = [[], pack.superseded_revision];
    const items = async (path) => (await get(`packs/${id}/${path}`, signal)).items;
    // A whole life is read once. After that, only what is new.
    const fetched = updates.length
      ? await items(`soh?limit=${POINTS}&cursor=${updates.at(-1).revision}`)
      : await readLife(pack, signal, POINTS, NEWEST);
    updates = inOrder([...updates, ...fetched.map(({ cells, ...rest }) => rest)]);
    forecast = await get(`packs/${id}/forecast`, signal);
    const lived = updates.length ? updates.at(-1).issued_at - updates[0].issued_at : 0;
    const truths =
      truth && lived
        ? await items(`history?limit=1000&since=${Math.floor(updates[0].issued_at)}&step_s=${Math.ceil(lived / 100)}`)
        : [];
    draw(truths, pack.basis.known);
    const thinned =
      updates.length < updates.at(-1)?.revision - updates[0]?.revision ? " Older updates are thinned out." : "";
    fill(note, pack.sources.length > 0 && `Last from ${pack.sources.join(", ")}.${thinned}`);
  }

  function draw(truths, known) {
    const past = inTime(updates).map(({ time_s, soh, soh_std }) => ({
      time_s,
      soh: 100 * soh,
      low: 100 * soh - 200 * soh_std,
      high: 100 * soh + 200 * soh_std,
    }));
    const within = (point) =>
      point.true_soh != null && point.time_s > past[0]?.time_s && point.time_s < past.at(-1).time_s;
    const real = truths.filter(within).map(({ time_s, true_soh }) => ({ time_s, truth: 100 * true_soh }));
    const future = past.length > 1 ? ahead(forecast, past.at(-1), past.at(-1).time_s - past[0].time_s) : [];
    const legend = keys(
      ["Weakest cell", "accent"],
      ["Update", "mark", "mark"],
      real.length > 0 && ["Truth", "truth", "dashed"],
      future.length > 0 && ["Forecast", "forecast"],
      ["End of life", "bad"],
    );
    soh.show({
      points:
        past.length > 1
          ? [...past.slice(0, -1), { ...future[0], ...past.at(-1) }, ...real, ...future.slice(1)].sort(
              (a, b) => a.time_s - b.time_s,
            )
          : [],
      marks: past.map((point) => ({ time_s: point.time_s })),
      rule: 100 * forecast.end_of_life,
      legend,
      waiting: known ? "The line starts with the second estimate." : "SOH is not known yet.",
    });
    fill(outlook, known && inWords(forecast));
  }

  const save = downloadButton(id, "soh", "health", () => [cellsField("cells=true")]);
  return {
    element: panel("State of health", save, soh.element, h("div", outlook, note)),
    updates: () => updates.filter((each) => each.time_s != null),
    async update({ pack, truth }) {
      const wanted = [pack.issued_revision, pack.superseded_revision, pack.recomputing, pack.basis.known].join();
      if (busy || loaded === wanted) return;
      busy = true;
      try {
        await load(pack, truth);
        loaded = wanted;
      } catch (fault) {
        fill(note, h("span.bad", `Its history was not loaded. ${reason(fault)}`));
      }
      setTimeout(() => (busy = false), REST_MS);
    },
  };
}

/** Straight lines that reach the end of life at the forecast's three times, as far as the chart has room. */
function ahead({ time_left_s: left, end_of_life }, now, lived) {
  if (!left?.expected) return [];
  const [end, reach] = [100 * end_of_life, Math.min(left.high ?? Infinity, AHEAD * lived)];
  const line = (time, after) =>
    time == null ? now.soh : Math.max(now.soh + ((end - now.soh) * after) / Math.max(time, 1), Math.min(end, now.soh));
  return Array.from({ length: STEPS + 1 }, (_, n) => (n * reach) / STEPS).map((after) => ({
    time_s: now.time_s + after,
    soon: line(left.low, after),
    late: line(left.high, after),
    expected: after <= left.expected ? line(left.expected, after) : null,
  }));
}

function inWords({ cycles_left: cycles, time_left_s: time, end_of_life, note, siblings }) {
  if (cycles?.expected == null || (note && time)) return h("span.soft", `No forecast: ${note}.`);
  if (cycles.expected === 0) return `It is estimated to be at or below its end of life, ${percent(end_of_life, 0)}.`;
  const [left, words] = time ? [time, duration] : [cycles, (n) => `${number(n)} full cycles`];
  const span = left.high == null ? `${words(left.low)} or more` : `${words(left.low)} to ${words(left.high)}`;
  const basis = `From its own history ${siblings ? `and ${count(siblings, "other pack")} of its make` : "alone"}.`;
  return [
    `Reaches ${percent(end_of_life, 0)} in `,
    h("strong", words(left.expected)),
    time ? `, or ${number(cycles.expected)} full cycles. ` : ". ",
    h("span.soft", `90 % band: ${span}. ${basis}`),
  ];
}
