// The heat map: each cell's colour is its distance from the median cell, or from the mean cell where that is given.
// A cell opens its history.
import { cellName, showCell } from "./cell-history.js";
import { choice, fill, h, panel } from "./dom.js";
import { number, scaled, signed } from "./words.js";

/** `least` is the smallest distance that gets the full colour, so that an even pack looks even. */
const MEASURES = {
  SOC: { of: (cell) => scaled(cell.soc, 100), unit: "%", digits: 1, least: 3 },
  SOH: { of: (cell) => scaled(cell.soh, 100), unit: "%", digits: 1, least: 3 },
  Voltage: { of: (cell) => cell.voltage_v, unit: "V", digits: 3, least: 0.03 },
  Temperature: { of: (cell) => cell.temperature_c, unit: "°C", digits: 1, least: 3, highIsWarm: true },
};
const FEW = 32;
const UNSEEN = {
  extremes: "Its BMS reports the lowest and the highest voltage, but not which cells have them.",
  string: "Its BMS reports only the string's voltage, so a weak cell cannot be seen.",
};
let chosen = "SOC";

export function cellsPanel() {
  const [grid, scale] = [h("ol.cells.fresh", { onkeydown }), h("div.scale.note")];
  const unseen = h("p.note");
  const hint = h("p.note", "Choose a cell to see its history.");
  let shown = { cells: [], alerts: [], pack: {} },
    buttons = [],
    dialog = null;

  /** The buttons outlast their figures, so that neither a click nor the focus is lost to an update. */
  function layOut() {
    if (buttons.length === shown.cells.length) return;
    buttons = shown.cells.map((_, n) =>
      h("button", { type: "button", tabindex: n ? -1 : 0, "aria-haspopup": "dialog", onclick: () => open(n) }),
    );
    grid.replaceChildren(...buttons.map((each) => h("li", each)));
  }

  /** The grid is one stop for Tab, however many cells it has. */
  function focus(index) {
    if (!buttons[index]) return;
    buttons.forEach((each, n) => (each.tabIndex = n === index ? 0 : -1));
    buttons[index].focus();
  }

  function onkeydown(event) {
    const [at, across] = [buttons.indexOf(event.target), getComputedStyle(grid).gridTemplateColumns.split(" ").length];
    const moves = { ArrowLeft: at - 1, ArrowRight: at + 1, ArrowUp: at - across, ArrowDown: at + across };
    const to = { ...moves, Home: 0, End: buttons.length - 1 }[event.key];
    if (to === undefined || event.altKey) return;
    event.preventDefault();
    focus(to);
  }

  function open(index) {
    dialog = showCell(grid.closest("main"), shown, index, (last) => ((dialog = null), focus(last)));
  }

  function draw() {
    const { of, unit, digits, least, highIsWarm } = MEASURES[chosen];
    const known = shown.cells
      .map(of)
      .filter((value) => value != null)
      .sort((a, b) => a - b);
    const mean = shown.cells.find((cell) => cell.label === "mean");
    const centre = mean ? of(mean) : null;
    const middle = centre ?? known[known.length >> 1];
    const reach = Math.max(least, middle - known[0], known.at(-1) - middle);
    const [low, high] = highIsWarm ? ["var(--cool)", "var(--warm)"] : ["var(--warm)", "var(--cool)"];
    const [flagged, few] = [new Set(shown.alerts.flatMap((alert) => alert.cells)), shown.cells.length <= FEW];
    const guessed = (cell) => chosen === "Temperature" && cell.temperature_estimated;
    grid.classList.toggle("many", !few);
    grid.ariaLabel = `${chosen} of each cell`;
    grid.style.setProperty("--across", shown.cells.length > 20 ? 6 : mean ? 3 : 4);
    unseen.hidden = !mean;
    fill(unseen, UNSEEN[shown.pack.sensed]);
    hint.hidden = !shown.cells.length;
    layOut();
    shown.cells.forEach((cell, n) => {
      const [value, item] = [of(cell), buttons[n].parentElement];
      item.classList.toggle("unknown", value == null);
      item.classList.toggle("flagged", flagged.has(cell.cell));
      item.style.setProperty("--side", value < middle ? low : high);
      item.style.setProperty("--far", value == null ? 0 : (Math.abs(value - middle) / reach).toFixed(2));
      fill(
        buttons[n],
        h("small", few ? cellName(cell) : cell.cell, flagged.has(cell.cell) && (few ? ": alert" : " !")),
        h("span", guessed(cell) && "≈", number(value, digits, few ? unit : "")),
      );
    });
    fill(
      scale,
      known.length
        ? [
            h("span", `${centre == null ? "Median" : "Mean"} ${number(middle, digits, unit)}`),
            h("span", signed(-reach, digits)),
            h("i", { "--low": low, "--high": high }),
            signed(reach, digits),
            shown.cells.some(guessed) && h("span", "≈ has no sensor"),
          ]
        : "Not known yet.",
    );
  }

  return {
    element: panel(
      "Cells",
      choice("Colour the cells by", Object.keys(MEASURES), chosen, (name) => ((chosen = name), draw())),
      grid,
      scale,
      unseen,
      hint,
    ),
    update(now) {
      shown = now;
      draw();
      dialog?.update(now);
    },
  };
}
