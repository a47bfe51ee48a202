// The page that uploads old logs.
import { h } from "./dom.js";

export const showImport = (id, signal) => h("div.stack", h("h1", "Import a log"));
