// Voltage, current and temperature over time.
import { h } from "./dom.js";

export const signalsPanel = (id, signal) => ({ element: h("div.stack"), update(now) {} });
