// A pack's life: its spec, its capacity tests and replacements, and all that has been done to it.
import { button, facts, fill, h, panel } from "./dom.js";
import { listing } from "./listing.js";
import * as change from "./pack-changes.js";
import { amount, capital, count, date, isUnix, percent, UNKNOWN } from "./words.js";

const ROWS = 6;
const cellsIn = (cells) => (cells ? `${cells.length > 1 ? "Cells" : "Cell"} ${cells.join(", ")}` : "The whole battery");
const changes = (fields) =>
  Object.entries(fields).map(
    ([name, [was, now]]) => `${change.SPEC_FIELDS[name] ?? name}: ${was ?? "none"} to ${now ?? "none"}`,
  );
const EVENTS = {
  named: ({ name }) => (name ? `Named ${name}` : "Name taken away"),
  tagged: ({ tags }) => (tags.length ? `Tagged ${tags.join(", ")}` : "Tags taken away"),
  "spec-corrected": (detail) =>
    `Spec corrected${detail.by === "agent" ? " in its pack file" : ""}. ${changes(detail.changes).join("; ")}`,
  "battery-replaced": ({ soh_before }) => `Battery replaced${soh_before ? `, at ${percent(soh_before)} SOH` : ""}`,
  "cells-replaced": ({ cells }) => `${cellsIn(cells)} replaced`,
  "test-recorded": (test) => `Test of ${amount(test.lowest_ah, "Ah")} recorded${test.queried ? ", and queried" : ""}`,
  "test-confirmed": (test) => `Test of ${amount(test.lowest_ah, "Ah")} confirmed`,
  "test-withdrawn": (test) => `Test of ${amount(test.lowest_ah, "Ah")} withdrawn`,
  "log-imported": ({ files, cycles }) => `${count(cycles, "cycle")} imported from ${files.join(", ")}`,
  "import-withdrawn": ({ files }) => `Import of ${files.join(", ")} withdrawn`,
  recomputed: () => "Health computed again",
  reinstated: () => "Put back in service",
};
const inWords = ({ kind, detail }) => EVENTS[kind]?.(detail) ?? capital(kind.replaceAll("-", " "));
const LOOKS = { applied: "good", queried: "warning", withdrawn: "" };
const standing = ({ status }) => h(`span.tag.whole.${LOOKS[status]}`, capital(status));

function tested({ capacity_ah: each, status, doubt }) {
  const given = each.flatMap((ah, n) => (ah == null ? [] : [[n + 1, ah]]));
  const lowest = amount(Math.min(...given.map(([, ah]) => ah)), "Ah");
  const isWhole = each.every((ah) => ah === each[0]);
  const which = isWhole ? "" : given.length === 1 ? `, cell ${given[0][0]}` : `, the lowest of ${given.length} cells`;
  return [lowest + which, status === "queried" && h("div.note", `${doubt} It does not count until you confirm it.`)];
}

export function lifePanels(id, signal, lastCycleS) {
  let pack, shown;
  const reload = () => lists.forEach((each) => each.load());
  const opens = (label, dialog) => button(label, () => dialog(pack, reload, lastCycleS()), { "data-key": label });
  const onRow = (label, key, onclick) => button(label, onclick, { "data-key": `${label} ${key}` });
  const withdraw = (path, what, row) =>
    row.status !== "withdrawn" && onRow("Withdraw", path, () => change.withdraw(path, what, reload));
  const list = (label, path, nothing, columns) =>
    listing(signal, {
      label,
      path: () => `packs/${id}/${path}?`,
      rows: ROWS,
      nothing: () => h("p.soft", nothing),
      columns,
      kind: "cards.life",
    });

  function testActions(test) {
    const path = `packs/${id}/capacity-tests/${test.id}`;
    const confirm = onRow("Confirm", path, () => change.confirmTest(path, test.doubt, reload));
    return h("div.actions", standing(test), test.status === "queried" && confirm, withdraw(path, "test", test));
  }
  const replacementActions = (row) =>
    h("div.actions", standing(row), withdraw(`packs/${id}/replacements/${row.id}`, "replacement", row));
  const lists = [
    list("Capacity tests", "capacity-tests", "None. A measured capacity corrects SOH at once.", [
      ["Recorded", "whole.soft", (test) => date(test.received_at)],
      ["Capacity", "told", tested],
      ["Status", "number", testActions],
    ]),
    list("Replacements", "replacements", "None. Record one when the battery or a cell is changed.", [
      ["When", "whole.soft", (row) => date(isUnix(row.time_s) ? row.time_s : row.received_at)],
      ["New", "told", (row) => cellsIn(row.cells)],
      ["Status", "number", replacementActions],
    ]),
    list("Events", "events", "Nothing has been done to it yet.", [
      ["When", "whole.soft", (event) => date(event.at)],
      ["What was done", "words", inWords],
    ]),
  ];
  const [spec, correct, ending] = [h("div.stack"), opens("Correct", change.correctSpec), h("div.actions")];

  function specFacts() {
    if (!pack.spec) return h("p.soft", "Its agent gives it with the first cycle.");
    const value = (name) => [
      pack.corrected.includes(name) && [h("span.tag", "Corrected here"), " "],
      String(pack.spec[name] ?? UNKNOWN),
    ];
    const given = Object.entries(change.SPEC_FIELDS).map(([name, label]) => [label, value(name)]);
    return facts([...given, ["Cells in series", String(pack.spec.series)]]);
  }

  return {
    rename: opens("Name and tags", change.rename),
    elements: [
      h(
        "div.split",
        panel("Capacity tests", opens("Record a test", change.recordTest), lists[0].parts),
        panel("Replacements", opens("Record a replacement", change.recordReplacement), lists[1].parts),
      ),
      h("div.split.lead", panel("Events", null, lists[2].parts), panel("Spec", correct, spec)),
      panel("Out of service", ending, h("p.soft", "A retired pack keeps its record. An erased one keeps nothing.")),
    ],
    update(now) {
      pack = now.pack;
      correct.hidden = !pack.spec;
      fill(spec, specFacts());
      const leaves = pack.retired_at ? opens("Put back in service", change.reinstate) : opens("Retire", change.retire);
      fill(ending, leaves, opens("Erase", change.erase));
      // Someone else may have changed it.
      const signs = JSON.stringify(
        ["name", "tags", "spec", "retired_at", "replaced_at", "superseded_revision"].map((name) => pack[name]),
      );
      if (signs !== shown) reload();
      shown = signs;
    },
  };
}
