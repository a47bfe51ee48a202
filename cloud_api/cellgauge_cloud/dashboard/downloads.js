// A button that asks how one of a pack's tables is wanted, and saves it.
import { download } from "./api.js";
import { button } from "./dom.js";
import { ask, field } from "./forms.js";

const FORMATS = [
  ["csv", "CSV, for a spreadsheet"],
  ["parquet", "Parquet, for pandas or Polars"],
];

export const cellsField = (value) =>
  field("Columns", "cells", {
    value,
    options: [
      ["cells=false", "The pack's"],
      ["cells=true", "The pack's and each cell's"],
    ],
  });

/** `table` is the route's name. `fields` makes further lists to choose from, whose values are parts of the query. */
export function downloadButton(id, table, noun, fields = () => []) {
  const title = `Download ${noun}`;
  const act = ({ format, ...parts }) =>
    download(`packs/${id}/${table}.${format}?${Object.values(parts).join("&")}`, `${id}-${table}.${format}`);
  const body = () => [field("Format", "format", { options: FORMATS }), ...fields()];
  return button(title, () => ask({ title, body: body(), verb: "Save", act }));
}
