// The page that uploads old logs, and follows their import.
import { get, pause, poll, reason, Refusal, send } from "./api.js";
import { button, fill, h, packLink, panel, tile } from "./dom.js";
import { field } from "./forms.js";
import { cellChoices, markAskedFor, newPackFields, optionFields, queryOf } from "./import-form.js";
import { filesOf, importsPanel, isUnread } from "./import-list.js";
import { upload } from "./import-upload.js";
import { amount, band, clock, count, number, percent } from "./words.js";

const PACK_ID = /^[A-Za-z0-9][\w\-]{0,63}$/;
const STEPS = ["Sending", "Reading", "Weighing"];
const STEP_OF_STATE = { sending: 0, waiting: 1, reading: 1, weighing: 2 };
const FOLLOW_MS = 400;
const LIST_MS = 3000;

export function showImport(given, signal) {
  const id = PACK_ID.test(given ?? "") ? given : null;
  const pack = field("Pack", "pack", {
    value: id,
    required: "",
    pattern: PACK_ID.source,
    title: "Letters, digits, - and _",
    autocapitalize: "off",
    note: "The id of a pack in the fleet, or a new one.",
    oninput: () => lookUp(300),
  });
  const files = field("Logs", "logs", { type: "file", multiple: "", required: "", note: "Several are one history." });
  const [newPack, submit] = [newPackFields(), h("button.primary", "Import")];
  const form = h("form.upload", { onsubmit }, h("div.fields.two", pack, files), newPack, optionFields(), h("div.actions", submit));
  const [steps, stop] = [progressSteps(), button("Stop", () => running.abort())];
  const [working, outcome] = [h("div.working", { hidden: "" }, steps.element, stop), h("div.stack", { role: "status" })];
  let terms, running, latest, shownId;
  const list = importsPanel(id, signal, (job) => job.id === shownId && fill(outcome));

  /** Says which pack the id names, and asks for a new one's spec. */
  async function lookUp(afterMs) {
    const [mine, wanted] = [(latest = {}), form.elements.pack.value];
    await pause(afterMs);
    if (mine !== latest || !PACK_ID.test(wanted)) return;
    const known = await get(`packs/${wanted}`, signal).catch((error) => (error instanceof Refusal ? null : undefined));
    if (mine !== latest || known === undefined) return;
    newPack.hidden = newPack.disabled = Boolean(known?.cells);
    fill(pack.querySelector(".note"), known?.cells ? describe(known) : "This will be a new pack.");
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (running) return;
    const own = (running = new AbortController());
    submit.ariaDisabled = "true";
    fill(outcome);
    markAskedFor(form, "");
    try {
      await lookUp(0);
      await run(own.signal);
    } catch (error) {
      own.signal.aborted && error.name !== "TypeError" ? stopped() : refuse(reason(error));
    }
    if (working.contains(document.activeElement)) submit.focus();
    [running, working.hidden, submit.ariaDisabled] = [null, true, "false"];
    outcome.scrollIntoView({ block: "nearest" });
    list.load();
  }

  /** Leaving the page stops neither the upload nor the import. */
  async function run(stopping) {
    const { pack, logs, cell_file } = form.elements;
    const show = (state, progress) => steps.show(STEP_OF_STATE[state], progress, state === "waiting");
    working.hidden = stop.hidden = false;
    show("sending", 0);
    working.scrollIntoView({ block: "nearest" });
    let job = await upload(pack.value, queryOf(form), [...logs.files], cell_file.files[0], stopping, (share) =>
      show("sending", share),
    );
    list.load();
    while (job.state in STEP_OF_STATE && !signal.aborted) {
      show(job.state, job.progress);
      stop.hidden = !isUnread(job);
      await pause(FOLLOW_MS);
      job = await (stopping.aborted ? send("DELETE", `imports/${job.id}`) : get(`imports/${job.id}`).catch(stillThere(job)));
    }
    shownId = job.id;
    if (job.state === "done") fill(outcome, result(job, await get(`packs/${job.pack_id}`))), lookUp(0);
    else job.problem ? refuse(job.problem) : stopped();
  }

  const stopped = () => fill(outcome, h("p.callout.plain", "The import was stopped, and nothing was stored."));

  function refuse(message) {
    const asked = markAskedFor(form, message);
    const goTo = (input) => button(input.labels[0].textContent, () => input.focus());
    fill(
      outcome,
      h(
        "div.callout.critical.refusal",
        h("strong", "Nothing was imported"),
        h("span", message),
        asked.length > 0 && h("div.actions", h("span.note", "Set it here, and import again:"), asked.map(goTo)),
      ),
    );
  }

  poll(signal, LIST_MS, async () => {
    const now = await get("import-terms", signal);
    if (!terms) {
      terms = now;
      fill(form.querySelector("[name=cell]"), cellChoices(terms.cells));
      const most = amount(terms.max_bytes / 1e6, "MB").replace(/\.0+(?=\s)/, "");
      fill(files.querySelector(".note"), `Several are one history. CSV, Excel, Parquet and more, up to ${most}.`);
      lookUp(0);
    }
    await list.load();
  });
  return h(
    "div.stack",
    h("div.heading", h("h1", "Import a log"), id && h("span.soft", "for ", packLink(id))),
    panel(
      "Upload",
      null,
      h("p.soft", "Its cycles take their place in the pack's record by their dates. What is there already is skipped."),
      form,
      working,
      outcome,
    ),
    list.element,
  );
}

/** A cloud that cannot be reached may be back soon, and then tells what became of the import. */
const stillThere = (job) => (error) => {
  if (error instanceof Refusal && error.message.startsWith("There is no import")) throw error;
  return job;
};

const describe = (pack) =>
  `${pack.name ? `${pack.name}: ` : ""}${count(pack.series, "cell")} of ${pack.cell_type}, rated ${amount(pack.rated_ah, "Ah")}.`;

function progressSteps() {
  const parts = STEPS.map((name) => ({ name, bar: h("progress", { "aria-label": name }), note: h("span.note") }));
  return {
    element: h("ol.steps", parts.map(({ name, bar, note }) => h("li", h("b", name), note, bar))),
    show(step, progress, isWaiting) {
      parts.forEach(({ bar, note }, n) => {
        const share = n === step ? progress : Number(n < step);
        if (n === step && !share) bar.removeAttribute("value");
        else bar.value = share;
        fill(note, n < step ? "Done" : n === step && (isWaiting ? "Waiting its turn" : share > 0 && percent(share, 0)));
      });
    },
  };
}

function result(job, pack) {
  const { added, skipped, rows, first_s, last_s, read, notes, new_pack } = job.result;
  const lines = (title, texts) => texts.length > 0 && h("div.said", h("h3", title), h("ul", texts.map((text) => h("li", text))));
  return [
    h(
      `p.callout.${added ? "good" : "plain"}`,
      h("strong", added ? "Imported" : "Nothing new"),
      h(
        "span",
        added ? `${filesOf(job)} is now in the record of ${new_pack ? "the new pack " : ""}` : `All of ${filesOf(job)} was already in the record of `,
        packLink(pack.id, pack.name),
        ".",
      ),
    ),
    h(
      "dl.tiles",
      tile("Cycles added", number(added), "", skipped ? `${number(skipped)} skipped, as known` : "None was skipped"),
      pack.soh == null
        ? tile("State of health", "Not known", "", pack.basis.note)
        : tile("State of health", percent(pack.soh), band(pack.soh_std), "At the pack's newest cycle"),
      tile("Rows read", number(rows), "", `${clock(first_s)} to ${clock(last_s)}`),
    ),
    lines("Read", read),
    lines("Assumed or left out", notes),
  ];
}
