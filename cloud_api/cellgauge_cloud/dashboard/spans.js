// The span of time that charts show: its buttons, reading the history in it, and laying that along an axis.
import { get } from "./api.js";
import { rising } from "./chart.js";
import { button, h } from "./dom.js";
import { isUnix } from "./words.js";

const DAY_S = 86400;
const SPANS_S = {
  "3 min": 180,
  "1 h": 3600,
  "1 day": DAY_S,
  "7 days": 7 * DAY_S,
  "30 days": 30 * DAY_S,
  "1 year": 365 * DAY_S,
  All: Infinity,
};
export const POINTS = 900;
/** A gap is longer than the first, and than so many usual steps. No usual step is over an hour. */
const [SHORTEST_GAP_S, STEPS_IN_A_GAP, LONGEST_STEP_S] = [200, 2.5, 3600];

/** `length_s` up to `until`, in the server's time. While `until` is null, the span follows the newest point. */
export function timeSpan(onChange) {
  const painters = [];
  const paint = () => painters.forEach((each) => each());
  const change = (values) => (Object.assign(span, values), paint(), onChange());
  const span = {
    length_s: DAY_S,
    until: null,
    simulated: false,
    /** The ends of the neighbouring spans that hold any point, as `readSpan` found them. */
    neighbours: {},
    /** Without loading anything. */
    set: (values) => (Object.assign(span, values), paint()),
    zoom: (since, until) => change({ length_s: until - since, until }),
    /** Each call makes another set of buttons, and all sets agree. */
    controls() {
      const lengths = Object.entries(SPANS_S).map(([name, length_s]) => [
        button(name, () => change({ length_s, until: null })),
        length_s,
      ]);
      const turns = Object.entries({ Earlier: "‹", Later: "›" }).map(([name, sign]) => [
        button(sign, () => name in span.neighbours && change({ until: span.neighbours[name] }), {
          "aria-label": name,
          title: name,
        }),
        name,
      ]);
      painters.push(() => {
        for (const [each, length_s] of lengths) {
          each.ariaPressed = String(length_s === span.length_s);
          each.hidden = length_s < SPANS_S["1 h"] && !span.simulated;
        }
        for (const [each, name] of turns) each.ariaDisabled = String(!(name in span.neighbours));
      });
      paint();
      const group = (label, pairs) =>
        h(
          "div.choice",
          { role: "group", "aria-label": label },
          pairs.map(([each]) => each),
        );
      return h("div.spans", group("Span of time", lengths), group("Move in time", turns));
    },
  };
  return span;
}

/**
 * The points of a route of history, in steps that suit the span. The span ends at a point, so that a pack which
 * has gone quiet still shows its last hours.
 */
export async function readSpan(path, { length_s, until }, signal) {
  const read = async (query) => (await get(`${path}?${query}`, signal)).items;
  const one = async (query) => (await read(`limit=1&${query}`))[0]?.at;
  const [oldest, last, next] = await Promise.all([
    one("order=oldest"),
    one(`order=newest${until === null ? "" : `&until=${until}`}`),
    until === null ? undefined : one(`since=${until + 1}`),
  ]);
  const neighbours = {};
  if (until !== null) {
    const newest = await one("order=newest");
    neighbours.Later = next + length_s < newest ? next + length_s : null;
  }
  if (last === undefined) return { points: [], step_s: 1, neighbours };
  const first = oldest >= last - length_s ? oldest : ((await one(`since=${last - length_s}`)) ?? last);
  if (oldest < first) neighbours.Earlier = first - 1;
  const step_s = Math.max(Math.ceil((last - first) / POINTS), 1);
  const points = await read(`since=${first}&until=${last}&step_s=${step_s}&limit=1000`);
  return { points, step_s, first, last, neighbours };
}

/**
 * Points along the pack's own clock; or along the server's, if the pack's was set while they were taken. A point with
 * nothing but its time stands in each gap, so that no line is drawn across it.
 */
export function laidOut(points, step_s, simulated) {
  const wasSet = (point, n) =>
    n > 0 && (point.time_s < points[n - 1].time_s || isUnix(point.time_s) !== isUnix(points[0].time_s));
  const stands = points.length > 1 && points[0].time_s === points.at(-1).time_s;
  const byServer = !simulated && (stands || points.some(wasSet));
  const placed = rising(byServer ? points.map((point) => ({ ...point, time_s: point.at })) : points);
  const steps = placed.slice(1).map((point, n) => point.at - placed[n].at);
  const median = (from) => {
    const near = steps.slice(Math.max(Math.min(from, steps.length - 5), 0)).slice(0, 5);
    return near.sort((a, b) => a - b)[(near.length - 1) >> 1];
  };
  const usual = (n) => Math.max(Math.min(Math.max(median(n - 4), median(n)), LONGEST_STEP_S), step_s);
  const isGap = (n) => steps[n] > SHORTEST_GAP_S && steps[n] > STEPS_IN_A_GAP * usual(n);
  const between = (a, b) => ({ at: Math.round((a.at + b.at) / 2), time_s: (a.time_s + b.time_s) / 2 });
  return {
    byServer,
    points: placed.flatMap((point, n) => (isGap(n) ? [point, between(point, placed[n + 1])] : [point])),
  };
}
