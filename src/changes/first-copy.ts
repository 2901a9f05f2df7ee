import type { Source } from '../mongodb/source.js';
import { bracketOf } from '../partition/ranges.js';
import { statisticsOf } from '../partition/statistics.js';
import type { Fields } from '../support/objects.js';
import { keyOfDocument, valuesOf, type IdKey } from '../bson/ids.js';

/** The ids from one up to another, in the order of the index, whatever their types. A missing end is open. */
export interface IdRange {
  readonly from: IdKey | undefined;
  readonly below: IdKey | undefined;
}

/** A window is cut into ranges, so that several cursors or workers can read it. */
const RANGES_PER_WINDOW = 8;
const MIN_IDS_PER_RANGE = 64;
/** Changes wait for the window in hand, so under `maxBytesPerSecond` it is to take no longer than this. */
const WINDOW_SECONDS = 2;

/** How many documents go into a window. */
export async function windowSize(source: Source, maxChanges: number): Promise<number> {
  const { throttle } = source.connection;
  if (!throttle) return maxChanges;
  const { averageSize } = await statisticsOf(source);
  return Math.min(maxChanges, Math.ceil((WINDOW_SECONDS * throttle.bytesPerSecond) / averageSize));
}

export function filterForRange({ from, below }: IdRange): Fields {
  const [lower, upper] = [from, below].map((key) => (key === undefined ? undefined : valuesOf([key])[0]));
  const bracket = bracketOf(lower);
  if (bracket !== undefined && bracket === bracketOf(upper)) return { _id: { $gte: lower, $lt: upper } };
  // A plain range matches one type of value. An expression compares all, and costs the server a little for each.
  const sides = [
    from !== undefined && { $gte: ['$_id', { $literal: lower }] },
    below !== undefined && { $lt: ['$_id', { $literal: upper }] },
  ].filter(Boolean);
  return sides.length > 0 ? { $expr: { $and: sides } } : {};
}

/** The id that lies `skip` places above `from`. It reads the index alone. */
async function idAbove(source: Source, from: IdKey | undefined, skip: number): Promise<IdKey | undefined> {
  const isStrict = await source.connection.use(
    `read ${source.collection}`,
    async ({ client }) => client.options.serverApi?.strict,
  );
  // The Stable API has no min.
  const start = isStrict
    ? { filter: filterForRange({ from, below: undefined }) }
    : { filter: {}, min: from === undefined ? undefined : { _id: valuesOf([from])[0] } };
  const found = await source.first({ ...start, sort: { _id: 1 }, hint: { _id: 1 }, projection: { _id: 1 }, skip });
  const key = found && keyOfDocument(found.input, found.starts[0]);
  // Each shard can hold a document with one id.
  return key !== undefined && key === from ? idAbove(source, from, 2 * skip) : key;
}

/** The ranges of the window that starts at `from` and holds about `size` documents. The copy's last has an open end. */
export async function rangesFrom(source: Source, from: IdKey | undefined, size: number): Promise<IdRange[]> {
  const count = Math.min(RANGES_PER_WINDOW, Math.ceil(size / MIN_IDS_PER_RANGE));
  const ranges: IdRange[] = [];
  for (let i = 0; i < count; i++) {
    const skip = Math.floor(((i + 1) * size) / count) - Math.floor((i * size) / count);
    const below = await idAbove(source, from, skip);
    ranges.push({ from, below });
    if ((from = below) === undefined) break;
  }
  return ranges;
}
