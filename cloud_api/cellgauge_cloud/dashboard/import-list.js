// Earlier imports, each of which can be withdrawn.
import { send } from "./api.js";
import { button, empty, h, packLink, panel } from "./dom.js";
import { ask } from "./forms.js";
import { listing } from "./listing.js";
import { capital, count, date, number } from "./words.js";

export const isUnread = (job) => job.state === "waiting" || job.state === "reading";
const TAGS = { done: "good", failed: "critical" };

export const filesOf = ({ files }) => files[0] + (files.length > 1 ? ` and ${number(files.length - 1)} more` : "");

function outcome({ state, problem, result }) {
  if (problem) return problem;
  if (!result || state === "withdrawn") return "";
  return `${count(result.added, "cycle")} added` + (result.skipped ? `, ${number(result.skipped)} skipped` : "");
}

export function importsPanel(id, signal, onWithdrawn) {
  const withdraw = (job) =>
    ask({
      title: "Withdraw this import?",
      body: h(
        "p",
        isUnread(job)
          ? `Nothing of ${filesOf(job)} will be stored.`
          : `The cycles that ${filesOf(job)} added to ${job.pack_id} are deleted, and its health is computed again.`,
      ),
      verb: "Withdraw",
      danger: true,
      async act() {
        onWithdrawn(await send("DELETE", `imports/${job.id}`));
        await list.load();
      },
    });
  const action = (job) =>
    (isUnread(job) || (job.state !== "withdrawn" && job.result?.added > 0)) &&
    button("Withdraw", () => withdraw(job), { "aria-label": `Withdraw import ${job.id}`, "data-key": `${job.id}` });
  const list = listing(signal, {
    label: "Imports",
    kind: "cards.imports",
    path: () => (id ? `imports?pack=${id}&` : "imports?"),
    rows: 10,
    columns: [
      ["When", "whole", (job) => date(job.began_at)],
      ...(id ? [] : [["Pack", "", (job) => (job.result ? packLink(job.pack_id) : job.pack_id)]]),
      ["Files", "files", filesOf],
      ["State", "", (job) => h(`span.tag.whole.${TAGS[job.state] ?? ""}`, capital(job.state))],
      ["Result", "words.note", outcome],
      [h("span.unseen", "Action"), "number", action],
    ],
    nothing: () => empty("No import yet", "Each is listed here, and can be withdrawn."),
  });
  return { element: panel("Imports", null, list.parts), load: list.load };
}
