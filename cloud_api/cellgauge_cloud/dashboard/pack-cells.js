// The heat map: each cell's colour is its distance from the median cell.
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
let chosen = "SOC";

export function cellsPanel() {
  const [grid, scale] = [h("ol.cells.fresh", { tabindex: 0 }), h("div.scale.note")];
  let shown = { cells: [], alerts: [] };

  function draw() {
    const { of, unit, digits, least, highIsWarm } = MEASURES[chosen];
    const known = shown.cells
      .map(of)
      .filter((value) => value != null)
      .sort((a, b) => a - b);
    const middle = known[known.length >> 1];
    const reach = Math.max(least, middle - known[0], known.at(-1) - middle);
    const [low, high] = highIsWarm ? ["var(--cool)", "var(--warm)"] : ["var(--warm)", "var(--cool)"];
    const [flagged, few] = [new Set(shown.alerts.flatMap((alert) => alert.cells)), shown.cells.length <= FEW];
    const guessed = (cell) => chosen === "Temperature" && cell.temperature_estimated;
    grid.classList.toggle("many", !few);
    grid.ariaLabel = `${chosen} of each cell`;
    grid.style.setProperty("--across", shown.cells.length > 20 ? 6 : 4);
    fill(
      grid,
      shown.cells.map((cell) => {
        const value = of(cell);
        const shade =
          value == null
            ? {}
            : { "--side": value < middle ? low : high, "--far": (Math.abs(value - middle) / reach).toFixed(2) };
        return h(
          `li${value == null ? ".unknown" : ""}${flagged.has(cell.cell) ? ".flagged" : ""}`,
          shade,
          h("small", few && "Cell ", cell.cell, flagged.has(cell.cell) && (few ? ": alert" : " !")),
          h("span", guessed(cell) && "≈", number(value, digits, few ? unit : "")),
        );
      }),
    );
    fill(
      scale,
      known.length
        ? [
            h("span", `Median ${number(middle, digits, unit)}`),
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
    ),
    update(now) {
      shown = now;
      draw();
    },
  };
}
