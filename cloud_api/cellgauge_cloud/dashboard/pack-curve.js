// The OCV curve that has been learnt, against the one that learning started from.
import { download, get, reason } from "./api.js";
import { chart, keys } from "./chart.js";
import { button, choice, fill, h, panel } from "./dom.js";
import { number } from "./words.js";

const REST_MS = 2000;
const BY_SOC = { key: "soc", tick: (soc) => number(soc, 0, "%"), name: (soc) => `SOC ${number(soc, 0, "%")}` };
/** A curve's two ends are steep and little known, and would flatten the rest of a difference. */
const MIDDLE = [10, 95];

export function curvePanel(id, signal) {
  const shared = {
    height: 250,
    across: BY_SOC,
    bands: [
      { low: "priorLow", high: "priorHigh", colour: "prior-band" },
      { low: "low", high: "high", colour: "band" },
    ],
    lines: [
      { key: "prior", colour: "soft", label: "Before learning", width: 1.3 },
      { key: "unseen", colour: "accent", label: "Inferred", dashed: true },
      { key: "seen", colour: "accent", label: "Learnt" },
    ],
  };
  let reachMv = 1;
  const charts = {
    Curve: chart(signal, {
      ...shared,
      label: "A cell's voltage at rest against its state of charge",
      unit: "V",
      digits: 3,
      range: (low, high) => [Math.floor(10 * low) / 10, Math.ceil(10 * high) / 10],
    }),
    Difference: chart(signal, {
      ...shared,
      label: "The learnt voltage less that before learning",
      unit: "mV",
      digits: 0,
      range: () => [-reachMv, reachMv],
    }),
  };
  const note = h("p.note");
  const fail = (what) => (fault) => fill(note, h("span.bad", `${what} ${reason(fault)}`));
  const save = button("Download cell", () => download(`packs/${id}/cell`, `${id}-cell.json`).catch(fail("No file.")));
  const views = choice("Show", Object.keys(charts), "Curve", (name) => ((view = name), draw()));
  const element = panel("Voltage at rest", [views, save], ...Object.values(charts).map((each) => each.element), note);
  let view = "Curve",
    ocv = {},
    pack,
    loaded,
    busy = false;

  function draw() {
    const { prior, learnt } = ocv;
    const [name, both] = [pack.spec?.curve ? "Cell file" : `Prior for ${pack.spec?.cell_type ?? pack.cell_type}`, Boolean(prior && learnt)];
    const shown = both ? view : "Curve";
    element.hidden = !prior && !learnt;
    [views.hidden, save.hidden] = [!both, !learnt];
    for (const [key, each] of Object.entries(charts)) each.element.hidden = key !== shown;
    if (element.hidden) return;
    const points = pointsOf(ocv, pack.basis.soc_seen, shown === "Difference");
    const middle = points.filter(({ soc }) => soc >= MIDDLE[0] && soc <= MIDDLE[1]);
    reachMv = 1.15 * Math.max(10, ...middle.flatMap(({ soc, ...drawn }) => Object.values(drawn).map(Math.abs)));
    const legend = keys(
      learnt && ["Learnt", "accent"],
      points.some((point) => point.unseen != null) && ["Inferred", "accent", "dashed"],
      learnt?.std_v && ["95 % band", "band", "area"],
      prior && [name, "soft"],
      prior?.std_v && ["Its 95 % band", "prior-band", "area"],
    );
    charts[shown].show({ points, legend });
    fill(note, inWords(pack, learnt));
  }

  element.hidden = true;
  return {
    element,
    async update(now) {
      pack = now.pack;
      const wanted = [pack.issued_cell_revision, pack.cell_type, pack.spec?.cell_digest, pack.spec?.learn].join();
      if (loaded === wanted && !element.hidden) fill(note, inWords(pack, ocv.learnt));
      if (busy || loaded === wanted) return;
      busy = true;
      try {
        ocv = await get(`packs/${id}/ocv`, signal);
        loaded = wanted;
        draw();
      } catch (fault) {
        fail("The curve was not loaded.")(fault);
      }
      setTimeout(() => (busy = false), REST_MS);
    },
  };
}

/** In volts; or as a difference from the prior, in millivolts. The learnt line is `seen` where the pack has been. */
function pointsOf({ soc, prior, learnt }, seen, asDifference) {
  const isSeen = (n) => !seen || (soc[n] >= seen[0] && soc[n] <= seen[1]);
  const isInferred = (n) => [n - 1, n, n + 1].some((each) => each in soc && !isSeen(each));
  return soc.map((share, n) => {
    const at = (curve, stds = 0) => {
      if (!curve || (stds && !curve.std_v)) return null;
      const volts = curve.voltage_v[n] + (stds && stds * curve.std_v[n]);
      return asDifference ? 1000 * (volts - prior.voltage_v[n]) : volts;
    };
    return {
      soc: 100 * share,
      prior: at(prior),
      priorLow: at(prior, -2),
      priorHigh: at(prior, 2),
      seen: isSeen(n) ? at(learnt) : null,
      unseen: isInferred(n) ? at(learnt) : null,
      low: at(learnt, -2),
      high: at(learnt, 2),
    };
  });
}

function inWords(pack, learnt) {
  if (!learnt) {
    return pack.spec?.learn === false
      ? "Its agent keeps the cell that it was given, and asks for no learnt one."
      : "Nothing has been learnt yet. This is only what is assumed of the cell.";
  }
  const used = pack.cell_revision ? `revision ${number(pack.cell_revision)}` : "the cell that it was given";
  const agent = pack.cell_revision == null ? "" : ` Its agent uses ${used}.`;
  return `Revision ${number(pack.issued_cell_revision)}, for one cell at 25 °C.${agent}`;
}
