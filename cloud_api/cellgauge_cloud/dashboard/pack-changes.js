// The dialogs that change a pack. Each takes the pack as it is now, and `done`, to call once it has been changed.
import { post, Refusal, send } from "./api.js";
import { h } from "./dom.js";
import { ask, field } from "./forms.js";
import { amount, isUnix } from "./words.js";

const CHEMISTRIES = [
  ["lfp", "LFP"],
  ["nmc", "NMC"],
  ["nca", "NCA"],
  ["lco", "LCO"],
  ["lmo", "LMO"],
  ["auto", "Not known"],
];
export const SPEC_FIELDS = {
  cell_type: "Cell",
  rated_ah: "Rating, Ah",
  make: "Make",
  full_v: "Full cell, V",
  empty_v: "Empty cell, V",
  max_charge_a: "Charge limit, A",
  max_discharge_a: "Discharge limit, A",
};

const called = (pack) => pack.name ?? pack.id;
const parts = (text, between) => text.split(between).flatMap((each) => each.trim() || []);
const decimal = { type: "number", step: "any", min: 0, inputmode: "decimal" };

export const rename = (pack, done) =>
  ask({
    title: "Name and tags",
    verb: "Save",
    body: [
      field("Name", "name", { value: pack.name, maxlength: 100, note: `Its id stays ${pack.id}.` }),
      field("Tags", "tags", { value: pack.tags.join(", "), note: "Between commas, such as: north, vans" }),
    ],
    act: ({ name, tags }) => send("PATCH", `packs/${pack.id}`, { name, tags: parts(tags, ",") }).then(done),
  });

export function correctSpec({ id, spec }, done) {
  const input = (name, more = decimal) => field(SPEC_FIELDS[name], name, { value: spec[name], ...more });
  const own = CHEMISTRIES.some(([name]) => name === spec.cell_type) ? [] : [[spec.cell_type, spec.cell_type]];
  const read = (name, text) => (text === "" ? null : name === "cell_type" || name === "make" ? text : Number(text));
  ask({
    title: "Correct the spec",
    verb: "Correct",
    body: [
      h("p", "Health is computed again from the stored cycles, and the agent follows. Measured ampere-hours stay."),
      h(
        "div.pair",
        input("cell_type", { options: [...own, ...CHEMISTRIES] }),
        input("rated_ah", { ...decimal, required: "" }),
        ["full_v", "empty_v", "max_charge_a", "max_discharge_a"].map((name) => input(name)),
      ),
      input("make", { note: "Packs of one make share what is learnt. Such as eve-lf280k" }),
    ],
    act(given) {
      const values = Object.entries(given).map(([name, text]) => [name, read(name, text.trim())]);
      const changed = Object.fromEntries(values.filter(([name, value]) => value !== spec[name]));
      return send("PATCH", `packs/${id}`, { spec: changed }).then(done);
    },
  });
}

export function recordTest(pack, done) {
  const bySensed = pack.sensed !== "extremes" && pack.cells > 1;
  const whole = { type: "number", min: 1, max: pack.cells, note: "Leave it empty for the whole pack." };
  ask({
    title: "Record a capacity test",
    verb: "Record",
    body: [
      h("p", "The charge that was just measured, from full to empty."),
      field("Capacity, Ah", "ah", { ...decimal, required: "", note: `Rated ${amount(pack.rated_ah, "Ah")}.` }),
      bySensed && field("Cell", "cell", whole),
    ],
    act({ ah, cell }) {
      const each = Array.from({ length: pack.cells }, (_, n) => (n + 1 === Number(cell) ? Number(ah) : null));
      return post(`packs/${pack.id}/capacity-tests`, { capacity_ah: cell ? each : Number(ah) }).then(done);
    },
  });
}

export function recordReplacement(pack, done, lastCycleS) {
  const cells = field("Which cells", "cells", { note: "Their places in the string, such as: 3, 7" });
  const onchange = ({ target }) => (cells.hidden = target.value === "battery");
  const options = [
    ["battery", "The whole battery"],
    ["cells", "Some cells"],
  ];
  cells.hidden = true;
  ask({
    title: "Record a replacement",
    verb: "Record",
    body: [
      h("p", "The health of what is new is not known until it has been used. The earlier cycles stay in the record."),
      field("What is new", "what", { options, onchange }),
      cells,
      isUnix(pack.time_s ?? lastCycleS) &&
        field("When", "when", { type: "datetime-local", note: "Leave it empty if it has not been used since." }),
    ],
    act({ what, cells, when }) {
      const numbers = what === "cells" ? parts(cells, /[\s,;]+/).map(Number) : null;
      if (numbers && !(numbers.length && numbers.every(Number.isInteger)))
        throw new Refusal("Give the cells' numbers, such as: 3, 7");
      const time_s = when ? new Date(when) / 1000 : null;
      return post(`packs/${pack.id}/replacements`, { cells: numbers, time_s }).then(done);
    },
  });
}

export const confirmTest = (path, doubt, done) =>
  ask({
    title: "Is this test right?",
    verb: "Confirm",
    body: h("p", `${doubt} If you confirm it, it is believed over the estimate.`),
    act: () => post(`${path}/confirm`).then(done),
  });

export const withdraw = (path, what, done) =>
  ask({
    title: `Withdraw this ${what}?`,
    verb: "Withdraw",
    body: h("p", "Health is computed again without it. It stays in the list."),
    act: () => send("DELETE", path).then(done),
  });

export const retire = (pack, done) =>
  ask({
    title: `Retire ${called(pack)}?`,
    verb: "Retire",
    body: h("p", "It leaves the fleet's lists, counts and alerts. Its record stays, and you can put it back."),
    act: () => send("DELETE", `packs/${pack.id}`).then(done),
  });

export const reinstate = (pack, done) =>
  ask({
    title: `Put ${called(pack)} back in service?`,
    verb: "Put back",
    body: h("p", "It returns to the fleet's lists, counts and alerts."),
    act: () => send("PATCH", `packs/${pack.id}`, { retired: false }).then(done),
  });

export const erase = (pack) =>
  ask({
    title: `Erase ${called(pack)}?`,
    verb: "Erase",
    danger: true,
    body: [
      h("p", "Its cycles, health, history and alerts are deleted. This cannot be undone."),
      pack.online && h("p.callout.warning", "Its agent is running, and would make the pack anew. Stop it first."),
      field(`To confirm, type its id: ${pack.id}`, "id", { required: "", autocapitalize: "off" }),
    ],
    async act({ id }) {
      if (id.trim() !== pack.id) throw new Refusal("That is not its id.");
      await send("DELETE", `packs/${pack.id}?purge=true`);
      location.hash = "#/";
    },
  });
