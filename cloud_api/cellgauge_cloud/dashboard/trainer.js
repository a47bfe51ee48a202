// What the trainer is doing: whether one runs, and each model type's labels, progress and last attempt.
import { get } from "./api.js";
import { empty, fill, h, pager, panel, scrolling } from "./dom.js";
import { capital, count, date, number, percent } from "./words.js";

const ROWS = 20;
const TAGS = { promoted: "good", refused: "critical", failed: "warning" };
const COLUMNS = ["Model type", "Packs", "Labels", "Now", "Last attempt"];

export const sentence = (text) => `${capital(text)}${text.endsWith(".") ? "" : "."}`;
const withCode = (text) => text.split("`").map((part, n) => (n % 2 ? h("code", part) : part));

export function trainerPanel(signal) {
  const [state, advice, body, notice] = [h("span"), h("div.stack"), h("tbody"), h("div", empty("Loading"))];
  const titles = COLUMNS.map((title) => h("th", { scope: "col" }, title));
  const table = scrolling("Model types", h("table.trainer.cards", h("thead", h("tr", titles)), body));
  const pages = pager((step) => {
    if (step < 0) cursors.pop();
    else if (next !== cursors.at(-1)) cursors.push(next);
    load().catch(() => {}); // the page's next poll says what is wrong
  });
  const cursors = [];
  let next = null,
    latest;
  table.hidden = true;

  async function load() {
    const mine = (latest = {});
    const trainer = await get(`trainer?limit=${ROWS}${cursors.length ? `&cursor=${cursors.at(-1)}` : ""}`, signal);
    if (mine !== latest) return;
    next = trainer.next;
    fill(state, trainer.running ? h("span.tag.good", "Running") : h("span.tag.warning", "Not running"));
    fill(advice, callouts(trainer));
    fill(
      body,
      trainer.items.map((type) => row(type, trainer.running)),
    );
    table.hidden = !trainer.items.length;
    fill(notice, table.hidden && empty("Nothing to train for yet", "No pack has given a make or a cell file."));
    pages.set(next || cursors.length ? `Page ${cursors.length + 1}` : "", cursors.length > 0, next !== null);
  }

  return { element: panel("Trainer", state, advice, table, notice, pages.element), load };
}

function callouts({ running, seen_at, how_to_start, packs_without_make: unnamed, how_to_give_make }) {
  const last = seen_at == null ? "" : `The last was seen on ${date(seen_at)}. `;
  return [
    !running && h("p.callout.warning", h("strong", "No trainer runs"), h("span", last, withCode(how_to_start))),
    unnamed > 0 &&
      h(
        "p.callout.plain",
        h("strong", `${count(unnamed, "pack")} with no make`),
        h("span", "A pack that gives only a chemistry teaches no model. ", withCode(how_to_give_make)),
      ),
  ];
}

function row(type, running) {
  const { model_type: name, last_attempt: attempt } = type;
  return h(
    "tr",
    h("th", { scope: "row" }, name, h("span.note", type.active_version ?? "No model of its own yet")),
    h("td.whole", count(type.packs, "pack"), h("span.note", `${number(type.labelled_packs)} with labels`)),
    h("td.whole", count(type.labels, "label"), h("span.note", `${number(type.labels_needed)} needed`)),
    h("td", now(type, running)),
    h(
      "td.words",
      attempt
        ? [
            h(`span.tag.${TAGS[attempt.outcome]}`, capital(attempt.outcome)),
            ` ${date(attempt.ended_at)}`,
            h("span.note", sentence(attempt.reason)),
          ]
        : h("span.soft", "No attempt yet"),
    ),
  );
}

function now({ model_type: name, training, labels, labels_needed, labelled_packs, labelled_packs_needed }, running) {
  if (training) {
    const bar = h("progress", { value: training.progress, "aria-label": `Training of ${name}` });
    return [`Training, ${percent(training.progress, 0)}`, bar];
  }
  if (labels < labels_needed) return `Waiting for ${count(labels_needed - labels, "more label")}`;
  if (labelled_packs < labelled_packs_needed) return "Waiting for labels from a second pack";
  return running ? "Due" : "Waiting for a trainer";
}
