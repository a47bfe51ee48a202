// Numbers, times and names as the pages show them.
import { h } from "./dom.js";

export const UNKNOWN = "–";
const formats = [0, 1, 2, 3].map(
  (digits) =>
    new Intl.NumberFormat("en", {
      minimumFractionDigits: digits,
      maximumFractionDigits: digits,
      signDisplay: "negative",
    }),
);

export const number = (value, digits = 0, unit = "") =>
  value == null ? UNKNOWN : formats[digits].format(value).replace("-", "−") + (unit && `\u00a0${unit}`);
export const signed = (value, digits, unit) => (value >= 0.5 / 10 ** digits ? "+" : "") + number(value, digits, unit);
export const scaled = (value, by) => (value == null ? null : value * by);
export const percent = (share, digits = 1) => number(scaled(share, 100), digits, "%");
/** Two standard deviations, in points. */
export const band = (std) => (std == null ? "" : `± ${number(200 * std, 1)}`);
export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? "" : "s"}`;

/** To about three digits, whether it is a coin cell's or a container's. */
export function amount(value, unit) {
  if (value == null) return UNKNOWN;
  const [size, prefix] = Math.abs(value) >= 1000 && unit.startsWith("W") ? [value / 1000, "k"] : [value, ""];
  return number(size, Math.abs(size) >= 100 ? 0 : Math.abs(size) >= 10 ? 1 : 2, prefix + unit);
}

const SPANS = [
  [31557600, "years", 1],
  [86400, "days", 0],
  [3600, "h", 1],
  [60, "min", 0],
];
export function duration(seconds) {
  const [size, unit, digits] = SPANS.find(([each]) => seconds >= 2 * each) ?? [1, "s", 0];
  return number(seconds == null ? null : Math.max(seconds, 0) / size, digits, unit);
}

const dates = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
export const date = (unix) => dates.format(1000 * unix);

/** A pack's clock is Unix time if it could be, and otherwise counts from its own start. */
export const isUnix = (seconds) => seconds > 1e9 && seconds < 1e11;
export const clock = (seconds) => (isUnix(seconds) ? date(seconds) : `Hour ${number(seconds / 3600, 1)}`);

const TITLES = new Map([
  ["needs-full-charge", "SOC uncertain"],
  ["over-voltage", "Over-voltage"],
  ["under-voltage", "Under-voltage"],
  ["over-temperature", "Too hot"],
  ["under-temperature", "Too cold"],
  ["self-discharge", "Self-discharge"],
  ["low-soc", "Low SOC"],
  ["low-soh", "Low SOH"],
]);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const alertTitle = (name) => TITLES.get(name) ?? capital(name.replaceAll("-", " "));

export const status = (name, age) =>
  h(`span.status.${name}`, capital(name), name !== "live" && age != null && `, ${duration(age)}`);
