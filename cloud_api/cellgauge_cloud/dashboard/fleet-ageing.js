// SOH against throughput for the packs of one cell type, and the packs of any type that are out of line.
import { get, reason } from "./api.js";
import { keys } from "./chart.js";
import { fill, h, packLink, panel } from "./dom.js";
import { scatter } from "./scatter.js";
import { band, count, number, percent } from "./words.js";

const MOST_LISTED = 50;
/** It is read when the fleet's health has changed, but for a large fleet less often; and now and then anyway. */
const [SOONEST_MS, MS_A_PACK, LATEST_MS] = [2000, 3, 60000];
const FINDINGS = {
  fading: ["Fading fast", "critical", "bad", "It has lost more than the others since it was first heard."],
  low: ["Low", "warning", "before", "Use from before it was first heard may explain that."],
  high: ["High", "plain", "forecast", "Check its rated capacity."],
};
const cycles = (value) => `${number(value, value < 10 ? 1 : 0)} full cycles`;
const estimate = (pack) => `${percent(pack.soh)} ${band(pack.soh_std)}`;

export function ageing(signal) {
  const plot = scatter(signal, {
    label: "Each pack's SOH against its equivalent full cycles",
    across: "Equivalent full cycles since the pack was first heard",
    onChoose: ({ id }) => (location.hash = `#/packs/${encodeURIComponent(id)}`),
  });
  const types = h("select", { "aria-label": "Cell type", hidden: "", onchange: () => draw() });
  const [verdict, trouble] = [h("div.outliers"), h("p.bad", { role: "alert", hidden: "" })];
  const element = panel("SOH against throughput", types, trouble, h("div.ageing", plot.element, verdict));
  element.hidden = true;
  let found,
    readAt = -Infinity,
    readFor,
    loading = false;

  async function load(health) {
    loading = true;
    try {
      [found, readFor] = [await get("fleet/ageing", signal), health];
      const chosen = types.value;
      fill(
        types,
        found.cell_types.map(({ cell_type }) => h("option", { value: cell_type }, cell_type)),
      );
      if (found.cell_types.some((each) => each.cell_type === chosen)) types.value = chosen;
      types.hidden = found.cell_types.length < 2;
      element.hidden = !found.cell_types.length;
      trouble.hidden = true;
      if (!element.hidden) draw();
    } catch (fault) {
      fill(trouble, `This could not be brought up to date. ${reason(fault)}`);
      trouble.hidden = false;
    }
    [loading, readAt] = [false, performance.now()];
  }

  function draw() {
    const group = found.cell_types.find((each) => each.cell_type === types.value);
    const kinds = Object.keys(FINDINGS).filter((kind) => group.packs.some((pack) => pack.outlier === kind));
    const sample = group.packs.length < group.count ? `${number(group.packs.length)} of ` : "";
    plot.show({
      points: group.packs.map(point),
      trend: group.trend.map((at) => [at.equivalent_full_cycles, 100 * at.soh, 100 * at.low, 100 * at.high]),
      legend: keys(
        [`${sample}${count(group.count, "pack")} of ${group.cell_type}`, "accent", "dot"],
        group.trend.length > 0 && ["Trend", "soft", "dashed"],
        group.trend.length > 0 && ["Usual range", "prior-band", "area"],
        ...kinds.map((kind) => [FINDINGS[kind][0], FINDINGS[kind][2], "diamond"]),
      ),
    });
    fill(verdict, outliers(found));
  }

  return {
    element,
    update({ packs, soh_known, mean_soh, lowest_soh, weakest_name }) {
      const health = String([packs, soh_known, mean_soh, lowest_soh, weakest_name]);
      const dueMs = health === readFor ? LATEST_MS : Math.min(SOONEST_MS + MS_A_PACK * packs, LATEST_MS);
      if (!loading && performance.now() - readAt >= dueMs) load(health);
    },
  };
}

const point = (pack) => ({
  id: pack.id,
  x: pack.equivalent_full_cycles,
  y: 100 * pack.soh,
  reach: 200 * pack.soh_std,
  marked: FINDINGS[pack.outlier]?.[2],
  words: [pack.name ?? pack.id, `SOH: ${estimate(pack)}`, cycles(pack.equivalent_full_cycles)].join("\n"),
});

function outliers({ cell_types: groups, unknown }) {
  const sum = (some, key) => some.reduce((total, group) => total + group[key], 0);
  const judged = groups.filter((group) => group.trend.length);
  const [total, unjudged] = [sum(groups, "outliers"), sum(groups, "count") - sum(judged, "count")];
  const order = Object.keys(FINDINGS);
  const listed = groups
    .flatMap((group) => group.packs.filter((pack) => pack.outlier).map((pack) => [pack, group.cell_type]))
    .sort(([a], [b]) => order.indexOf(a.outlier) - order.indexOf(b.outlier))
    .slice(0, MOST_LISTED);
  const notes = [
    !total && judged.length > 0 && "Each is near the trend of its cell type, given its band.",
    total > listed.length && `These are the first ${listed.length}.`,
    unjudged > 0 && `Comparing takes 5 packs of one cell type, so that leaves out ${count(unjudged, "pack")}.`,
    unknown > 0 && `No SOH has been worked out yet for ${count(unknown, "pack")}.`,
  ];
  return [
    h("h3", total ? count(total, "outlier") : judged.length ? "No outliers" : "Too few to compare"),
    total > 0 && h("ul", { "aria-label": "Outliers" }, listed.map(outlier)),
    h("p.note", notes.filter(Boolean).join(" ")),
  ];
}

function outlier([pack, cellType]) {
  const [title, kind, , advice] = FINDINGS[pack.outlier];
  const usual = `${percent(pack.expected_soh)} is usual for ${cellType}`;
  return h(
    "li",
    h("div", packLink(pack.id, pack.name), h(`span.tag.${kind}`, title)),
    h("p.note", `${estimate(pack)} after ${cycles(pack.equivalent_full_cycles)}, where ${usual}. ${advice}`),
  );
}
