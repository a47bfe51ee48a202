// Fields, and the dialog that asks before a change.
import { reason } from "./api.js";
import { button, fill, h } from "./dom.js";

let made = 0;

/** A labelled input; or with `options`, pairs of a value and its words, a list to choose from. */
export function field(label, name, { note, options, ...attributes } = {}) {
  const id = `field-${++made}`;
  const common = { id, name, "aria-describedby": note && `${id}-note`, ...attributes };
  const choices = options?.map(([value, words]) =>
    h("option", { value, selected: value === attributes.value ? "" : null }, words),
  );
  const input = choices ? h("select", common, choices) : h("input", { autocomplete: "off", ...common });
  return h("div.field", h("label", { for: id }, label), input, note && h("span.note", { id: `${id}-note` }, note));
}

/** `act` gets the fields' values by name. The dialog closes when it succeeds, and otherwise shows the reason. */
export function ask({ title, body, verb, danger, act }) {
  const [id, trouble] = [`dialog-${++made}`, h("p.bad", { role: "alert" })];
  const submit = h(danger ? "button.danger" : "button.primary", verb);
  async function onsubmit(event) {
    event.preventDefault();
    if (submit.ariaDisabled === "true") return;
    submit.ariaDisabled = "true";
    try {
      await act(Object.fromEntries(new FormData(event.target)));
      dialog.close();
    } catch (error) {
      fill(trouble, reason(error));
    }
    submit.ariaDisabled = "false";
  }
  const actions = h("div.actions", submit, button("Cancel", () => dialog.close()));
  const dialog = h(
    "dialog",
    { "aria-labelledby": id, onclose: () => dialog.remove() },
    h("form", { onsubmit }, h("h2", { id }, title), body, trouble, actions),
  );
  document.querySelector("main").append(dialog);
  dialog.showModal();
}
