// A pack's charges and discharges.
import { empty, h, panel } from "./dom.js";
import { downloadButton } from "./downloads.js";
import { listing } from "./listing.js";
import { amount, capital, clock, duration, number } from "./words.js";

const REFRESH_MS = 10000;
const net = (cycle, unit) => Math.abs(cycle[`charge_${unit}`] - cycle[`discharge_${unit}`]);

const COLUMNS = [
  ["Began", "whole", (cycle) => clock(cycle.start_s)],
  ["Kind", "", (cycle) => h(cycle.kind === "charge" ? "span.tag.good.whole" : "span.tag.whole", capital(cycle.kind))],
  ["Lasted", "number.wide", (cycle) => duration(cycle.end_s - cycle.start_s)],
  ["Charge", "number", (cycle) => amount(net(cycle, "ah"), "Ah")],
  ["Energy", "number.wide", (cycle) => amount(net(cycle, "wh"), "Wh")],
  [
    "Cell voltage",
    "number.wide",
    (cycle) => `${number(cycle.min_voltage_v, 2)} to ${number(cycle.max_voltage_v, 2, "V")}`,
  ],
  ["Warmest", "number.wide", (cycle) => number(cycle.max_temperature_c, 1, "°C")],
  ["Note", "words.note.roomy", (cycle) => capital(cycle.note ?? "")],
];

export function cyclesPanel(id, signal) {
  const nothing = () => empty("No cycle yet", "One is listed when a charge or discharge of at least 5 % has ended.");
  const list = listing(signal, {
    label: "Cycles",
    path: () => `packs/${id}/cycles?by=time&`,
    rows: 8,
    columns: COLUMNS,
    nothing,
  });
  let revision,
    due = 0;
  return {
    element: panel("Cycles", downloadButton(id, "cycles", "cycles"), list.parts),
    /** Most cycles bring a revision. The others are found by looking now and then. */
    update({ pack }) {
      if (pack.issued_revision === revision && performance.now() < due) return;
      [revision, due] = [pack.issued_revision, performance.now() + REFRESH_MS];
      list.load();
    },
  };
}
