// The capacity revisions that are results for the battery that is now in a pack.
import { get } from "./api.js";
import { rising } from "./chart.js";

/** The battery's whole life, thinned to about `most` revisions if it is long, and then the `newest` ones whole. */
export async function readLife(pack, signal, most, newest) {
  const after = pack.superseded_revision;
  const every = Math.ceil(Math.max(pack.issued_revision - after, 1) / most);
  const pages = await Promise.all(
    [`limit=${most}&every=${every}&cursor=${after}`, `order=newest&limit=${newest}`].map((query) =>
      get(`packs/${pack.id}/soh?${query}`, signal),
    ),
  );
  return inOrder(pages.flatMap((page) => page.items).filter((each) => each.revision > after));
}

/** Each once. */
export const inOrder = (revisions) =>
  [...new Map(revisions.map((each) => [each.revision, each])).values()].sort((a, b) => a.revision - b.revision);

/** One for each time. A capacity test has the time of the cycle before it, and is the later word. */
export function inTime(revisions) {
  const timed = revisions.filter((each) => each.time_s != null);
  return rising(timed.filter((each, n) => each.time_s !== timed[n + 1]?.time_s));
}
