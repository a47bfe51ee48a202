// The page of SOH models: what the trainer is doing, which model serves, how good each is, and why any was refused.
import { get, poll, post, reason } from "./api.js";
import { button, empty, fill, h, panel } from "./dom.js";
import { sentence, trainerPanel } from "./trainer.js";
import { amount, capital, date, number, percent } from "./words.js";

const REFRESH_MS = 5000;
const TAGS = { active: "good", refused: "critical" };
const GENERAL = new Map([
  ["general-lfp", "LFP"],
  ["general-oxide", "NMC, NCA and LCO"],
]);
const ERRORS =
  "Each error is from one cycle alone, on cells that were left out of training, in points of rated capacity. It is not" +
  " the tracked error that the docs give first: a pack's SOH is tracked over many cycles.";
const points = (share) => number(100 * share, 2, "points");

export function showModels(signal) {
  const [list, outcome] = [h("div.stack", h("div.panel", empty("Loading"))), h("p", { role: "status" })];
  const trainer = trainerPanel(signal);
  let drawn;

  async function load() {
    await trainer.load();
    const models = [];
    for (let page = { next: "" }; page.next !== null; models.push(...page.items)) {
      page = await get(`models?limit=1000${page.next && `&cursor=${page.next}`}`, signal);
    }
    if (drawn === (drawn = JSON.stringify(models))) return; // an open card stays open
    models.sort((a, b) => (b.status === "active") - (a.status === "active") || b.registered_at - a.registered_at);
    const types = [...new Set(models.map((model) => model.cell_type))];
    types.sort((a, b) => GENERAL.has(a) - GENERAL.has(b) || (a < b ? -1 : 1));
    const cards = (type) => models.filter((model) => model.cell_type === type).map((model) => card(model, activate));
    fill(
      list,
      types.length
        ? types.map((type) =>
            panel(
              [h("span.soft", GENERAL.has(type) ? "General model " : "Cell type "), type],
              null,
              GENERAL.has(type) && h("p.soft", `It serves ${served(type)}. The trainer fine-tunes it for each make.`),
              cards(type),
            ),
          )
        : h("div.panel", empty("There is no model", "SOH then comes from measured capacities alone.")),
    );
  }

  async function activate({ version, cell_type, status }) {
    const doubt = status === "refused" ? " The trainer refused it." : "";
    if (!confirm(`Use ${version} for ${served(cell_type)}, from the next cycle?${doubt}`)) return;
    try {
      await post(`models/${encodeURIComponent(version)}/activate`);
      fill(outcome, `${version} is now active.`);
      await load();
    } catch (fault) {
      fill(outcome, h("span.bad", `${version} was not activated. ${reason(fault)}`));
    }
  }

  poll(signal, REFRESH_MS, load);
  const about = h(
    "span.soft",
    "The trainer promotes one only if it beats the one in use, on packs that neither has seen.",
  );
  return h("div.stack", h("div.heading", h("h1", "Models"), about, outcome), trainer.element, h("p.note", ERRORS), list);
}

const served = (type) =>
  GENERAL.has(type)
    ? `every ${GENERAL.get(type)} pack whose cell is learnt and that has no model of its own`
    : `every pack of ${type}`;

function card(model, activate) {
  const { validation, networks, soh_range: range, trained_on: trained, examples, source } = model.card;
  const { general, rated_ah, tuned_from } = model.card;
  const facts = [
    ["RMSE from one cycle alone", points(validation.rmse)],
    ["Mean absolute error", points(validation.mae)],
    ...networks.map((network) => [`RMSE of ${network.arch}`, points(network.rmse)]),
    ["For cells rated", general ? "Any" : amount(rated_ah, "Ah")],
    ["Valid for SOH", `${number(100 * range[0])} to ${percent(range[1], 0)}`],
    ["Examples", number(examples)],
  ];
  const why = sentence(model.reason);
  return h(
    "article.model",
    h(
      "div.heading",
      h("h3", model.version),
      h(`span.tag.${TAGS[model.status] ?? ""}`, capital(model.status)),
      h("span.note", date(model.registered_at)),
    ),
    model.status !== "active" &&
      button("Activate", () => activate(model), { "aria-label": `Activate ${model.version}` }),
    model.status === "refused"
      ? h("p.callout.critical", h("strong", "Why it was refused"), h("span", why))
      : h("p", why),
    h(
      "dl",
      facts.map(([name, value]) => h("div", h("dt", name), h("dd", value))),
    ),
    h(
      "details",
      h("summary", "Data and split"),
      source && h("p", source),
      tuned_from && h("p", `Fine-tuned from ${tuned_from}.`),
      h("p", `Trained on ${trained.join(", ")}.`),
      h("p", `Errors are of single part cycles, ${number(validation.examples)} in all. The split: ${validation.split}`),
    ),
  );
}
