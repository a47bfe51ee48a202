// The heat map: each cell's colour is its distance from the median cell, or from the mean cell where that is given.
import { choice, fill, h, panel } from "./dom.js";
import { capital, number, scaled, signed } from "./words.js";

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
  const [grid, scale] = [h("ol.cells.fresh", { tabindex: 0 }), h("div.scale.note")];
  const unseen = h("p.note");
  let shown = { cells: [], alerts: [], pack: {} };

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
    fill(
      grid,
      shown.cells.map((cell) => {
        const value = of(cell);
        const name = cell.label ? `${capital(cell.label)} cell` : `${few ? "Cell " : ""}${cell.cell}`;
        const shade =
          value == null
            ? {}
            : { "--side": value < middle ? low : high, "--far": (Math.abs(value - middle) / reach).toFixed(2) };
        return h(
          `li${value == null ? ".unknown" : ""}${flagged.has(cell.cell) ? ".flagged" : ""}`,
          shade,
          h("small", name, flagged.has(cell.cell) && (few ? ": alert" : " !")),
          h("span", guessed(cell) && "≈", number(value, digits, few ? unit : "")),
        );
      }),
    );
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
    ),
    update(now) {
      shown = now;
      draw();
    },
  };
}
