// What a pack's SOH rests on: what was given, and what has been seen.
import { facts, fill, h, panel } from "./dom.js";
import { amount, number, percent, scaled } from "./words.js";

const CURVE_FROM = {
  prior: "Its chemistry",
  memory: "Its own past",
  make: "A pack of its make",
  "cell-file": "Its cell file",
};

export function basisPanel() {
  const body = h("div.stack");
  return {
    element: panel("What SOH rests on", null, body),
    update({ pack: { basis, spec, sensed, series, recomputing } }) {
      const [low, high] = basis.soc_seen ?? [];
      const known = [
        spec && [spec.family ? "Given chemistry" : "Given cell", spec.cell_type],
        spec && ["Rating", amount(spec.rated_ah, "Ah")],
        sensed === "string" && ["Measured", `The string of ${number(series)}`],
        sensed === "extremes" && ["Measured", `The string of ${number(series)}, and its lowest and highest cell`],
        spec?.make && ["Make", spec.make],
        basis.family && ["Curve is most like", basis.family],
        basis.cycles > 0 && ["Learnt from", number(basis.cycles, 1, "full cycles")],
        basis.soc_seen && ["SOC seen", `${number(100 * low)} to ${percent(high, 0)}`],
        basis.curve_from && ["The rest is from", CURVE_FROM[basis.curve_from] ?? basis.curve_from],
        basis.network_weight != null && ["Weight of the networks", percent(basis.network_weight, 0)],
        basis.full_v != null && ["Full, at rest", number(basis.full_v, 2, "V")],
        basis.voltage_rmse_v != null && ["Error of the fit", number(scaled(basis.voltage_rmse_v, 1000), 1, "mV")],
      ];
      fill(
        body,
        basis.known ? h("p.words", basis.note) : h("p.soft", "Nothing yet."),
        recomputing && h("p.note", "Its health is being computed again from its stored cycles."),
        facts(known.filter(Boolean)),
      );
    },
  };
}
