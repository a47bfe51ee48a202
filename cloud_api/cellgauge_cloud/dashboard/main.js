// The theme, and which page the address names.
import { showAlerts } from "./alerts.js";
import { connecting } from "./connection.js";
import { showFleet } from "./fleet.js";
import { showImport } from "./import.js";
import { showModels } from "./models.js";
import { showPack } from "./pack.js";
import { kept } from "./token.js";

const [main, toggle] = ["main", "#theme"].map((each) => document.querySelector(each));
const prefersDark = matchMedia("(prefers-color-scheme: dark)");

function paint(chosen) {
  const theme = kept("localStorage", "cellgauge-theme", chosen) ?? (prefersDark.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  toggle.ariaPressed = String(theme === "dark");
  dispatchEvent(new Event("theme"));
}
toggle.onclick = () => paint(toggle.ariaPressed === "true" ? "light" : "dark");
prefersDark.onchange = () => paint();
paint();

let leaving;
function route() {
  leaving?.abort();
  const { signal } = (leaving = new AbortController());
  const [, part, id] = location.hash.split("/");
  const page = part === "alerts" || part === "models" ? part : "fleet";
  const ofPack = part === "import" ? showImport : part === "packs" && id && showPack;
  connecting();
  main.replaceChildren(
    ofPack ? ofPack(id, signal) : { fleet: showFleet, alerts: showAlerts, models: showModels }[page](signal),
  );
  document.title = `${main.querySelector("h1").textContent} · cellgauge`;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.dataset.page === page ? "page" : null;
}
addEventListener("hashchange", () => {
  route();
  main.focus();
  scrollTo(0, 0);
});
route();
