// Building the page. Whatever is given as a child becomes a text node, so no name or message is ever read as markup.

/** An element, from `tag.class.class`, then its attributes if there are any, then its children. */
export function h(name, ...rest) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (key.startsWith("--")) element.style.setProperty(key, value);
    else if (value != null) element.setAttribute(key, value);
  }
  element.append(...present(rest));
  return element;
}

const present = (children) => children.flat(3).filter((child) => child != null && child !== false && child !== "");

/** Replace an element's children, unless they are the same: a selection or the focus in them then stays. */
export function fill(element, ...children) {
  const wanted = h("div", ...children).childNodes;
  const same = wanted.length === element.childNodes.length;
  if (same && [...wanted].every((child, n) => child.isEqualNode(element.childNodes[n]))) return;
  const focused = element.contains(document.activeElement) && document.activeElement.dataset.key;
  element.replaceChildren(...wanted);
  if (focused) element.querySelector(`[data-key="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
}

export const button = (label, onclick, more = {}) => h("button", { type: "button", onclick, ...more }, label);

export const empty = (title, ...text) => h("div.empty", h("strong", title), h("p", ...text));

export const panel = (title, actions, ...body) =>
  h("section.panel", h("div.heading", h("h2", title), actions && h("div.actions", actions)), ...body);

export const tile = (label, figure, small, note) =>
  h("div.tile", h("dt", label), h("dd.figure.fresh", figure, small && [" ", h("small", small)]), h("dd.note", note));

/** From pairs of a name and a value. */
export const facts = (pairs) =>
  h(
    "dl.facts",
    pairs.map(([name, value]) => [h("dt", name), h("dd", value)]),
  );

export const packLink = (id, name) =>
  h("a", { href: `#/packs/${encodeURIComponent(id)}`, title: id, "data-key": id }, name || id);

/** A table that scrolls sideways where it must, by keyboard too. */
export const scrolling = (label, table) => h("div.scroll", { role: "group", "aria-label": label, tabindex: 0 }, table);

/** Buttons of which one is pressed. */
export function choice(label, options, chosen, onChoose) {
  const buttons = options.map((option) => button(option, () => choose(option), { "aria-pressed": option === chosen }));
  function choose(option) {
    buttons.forEach((each, n) => each.setAttribute("aria-pressed", options[n] === option));
    onChoose(option);
  }
  return h("div.choice", { role: "group", "aria-label": label }, buttons);
}

/** Previous and next. They are never truly disabled, for that would drop the focus. */
export function pager(onTurn, [back, forth] = ["Previous", "Next"]) {
  const count = h("span.note");
  const buttons = [back, forth].map((label, n) =>
    button(label, () => buttons[n].ariaDisabled !== "true" && onTurn(2 * n - 1)),
  );
  const actions = h("div.actions", { hidden: "" }, buttons);
  return {
    element: h("div.heading", count, actions),
    set(text, hasBack, hasNext) {
      fill(count, text);
      actions.hidden = !hasBack && !hasNext;
      [hasBack, hasNext].forEach((has, n) => (buttons[n].ariaDisabled = String(!has)));
    },
  };
}
