// The fields of an import, and the query that they make. Each field is named as its option is in REST.
import { field } from "./forms.js";
import { h } from "./dom.js";

const CHEMISTRIES = new Map([
  ["lfp", "LFP (LiFePO₄)"],
  ["nmc", "NMC"],
  ["nca", "NCA"],
  ["lco", "LCO"],
  ["lmo", "LMO"],
  ["auto", "Not known"],
]);
const BY_THE_LOG = ["", "As the log shows"];
/** The reader's messages name the command's flags. These are the ones whose field has another name. */
const FIELD_OF_FLAG = new Map([["charge-positive", "discharge_positive"]]);
const LISTS = ["column", "unit"];

const numeric = (more) => ({ type: "number", step: "any", inputmode: "decimal", ...more });

export function cellChoices(cells) {
  const names = [...CHEMISTRIES.keys(), ...cells.filter((name) => !CHEMISTRIES.has(name))];
  return [h("option", { value: "" }, "Choose"), names.map((value) => h("option", { value }, CHEMISTRIES.get(value) ?? value))];
}

export const newPackFields = () =>
  h(
    "fieldset",
    { hidden: "", disabled: "" },
    h("legend", "The new pack"),
    h(
      "div.fields",
      field("Chemistry or cell", "cell", { options: [] }),
      field("Rated capacity, Ah", "capacity_ah", numeric({ min: 0, note: "Of the whole pack." })),
      field("Make", "make", { note: "Optional. Packs of one make share what is learnt." }),
    ),
  );

export function optionFields() {
  const zones = ["UTC", ...Intl.supportedValuesOf("timeZone").filter((zone) => zone !== "UTC")];
  const here = Intl.DateTimeFormat().resolvedOptions().timeZone;
  return h(
    "details",
    h("summary", "How to read the log"),
    h(
      "div.fields",
      field("Time of the first row", "start", { type: "datetime-local", note: "For a log without dates." }),
      field("Time zone", "time_zone", {
        options: [...new Set([here, ...zones])].map((zone) => [zone, zone.replaceAll("_", " ")]),
        value: here,
        note: "Of dates that name none.",
      }),
      field("Order of dates", "date_order", {
        options: [BY_THE_LOG, ["dmy", "Day, month, year"], ["mdy", "Month, day, year"], ["ymd", "Year, month, day"]],
      }),
      field("Cells in series", "series", numeric({ min: 1, step: 1, note: "If only the pack's voltage is logged." })),
      field("Positive current", "discharge_positive", {
        options: [BY_THE_LOG, ["false", "Charges the pack"], ["true", "Discharges the pack"]],
      }),
      field("Decimal mark", "decimal", { options: [BY_THE_LOG, ["point", "Point: 3.25"], ["comma", "Comma: 3,25"]] }),
      field("Columns", "column", { note: "As in current=Strom; voltage=U_bat" }),
      field("Units", "unit", { note: "As in current=mA; time=min" }),
      field("Rows that cannot be read", "skip_bad", { options: [["", "Stop the import"], ["true", "Are dropped"]] }),
      field("Sheet", "sheet", { note: "Of a workbook." }),
      field("Pack to read", "only", { note: "Of a file that holds several." }),
      field("Longest step, s", "gap_s", numeric({ min: 0, note: "No charge is counted across a longer one." })),
      field("Cell file", "cell_file", { type: "file", accept: ".json", note: "If the pack has one of its own." }),
    ),
  );
}

export function queryOf(form) {
  const query = new URLSearchParams();
  for (const [name, value] of new FormData(form)) {
    if (typeof value !== "string" || name === "pack") continue;
    const parts = LISTS.includes(name) ? value.split(";") : [value];
    for (const part of parts.map((each) => each.trim()).filter(Boolean)) query.append(name, part);
  }
  return query;
}

/** The fields that a message asks for. They are shown, and marked until the next message. */
export function markAskedFor(form, message) {
  const flags = [...message.matchAll(/(?<![\w-])--([a-z][a-z-]*)/g)].map(([, flag]) => flag);
  const names = flags.map((flag) => FIELD_OF_FLAG.get(flag) ?? flag.replaceAll("-", "_"));
  const usable = (name) => form.querySelector(`[name="${name}"]:enabled`);
  const asked = [...new Set(names.map((name) => usable(name) ?? (name === "cell" && usable("cell_file"))))].filter(Boolean);
  for (const each of form.querySelectorAll(".asked")) each.classList.remove("asked");
  for (const input of asked) {
    input.closest(".field").classList.add("asked");
    input.closest("details")?.setAttribute("open", "");
  }
  return asked;
}
