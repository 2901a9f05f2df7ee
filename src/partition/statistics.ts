import { describeCollection } from '../mongodb/catalog.js';
import { isRetryable, ServerCode, serverCodeOf } from '../mongodb/driver-errors.js';
import { Source } from '../mongodb/source.js';

export interface Statistics {
  readonly kind: 'collection' | 'view' | 'time series' | 'capped collection';
  /** Undefined where only a scan could tell. */
  readonly count: number | undefined;
  readonly averageSize: number;
}

const SIZE_SAMPLE = 20;

/** From the server's own counters, or for a user who may only find, from a few documents. */
export async function statisticsOf(given: Source): Promise<Statistics> {
  // The counters are the same under any read concern, and a snapshot is refused for them.
  const source = new Source(given.connection, given.collection, { ...given.settings, readConcern: 'local' });
  const stats = '$storageStats';
  const totals = {
    _id: null,
    count: { $sum: `${stats}.count` },
    size: { $sum: `${stats}.size` },
    capped: { $max: `${stats}.capped` },
    series: { $max: `${stats}.timeseries.bucketsNs` },
  };
  try {
    const stages = [{ $collStats: { storageStats: {} } }, { $group: totals }];
    const found = await source.firstDocument({ filter: {}, stages });
    if (found?.series) return { kind: 'time series', count: undefined, averageSize: 1 };
    const count = Number(found?.count ?? 0);
    const kind = found?.capped ? 'capped collection' : 'collection';
    return { kind, count, averageSize: Number(found?.size) / count || 1 };
  } catch (error) {
    if (isRetryable(error) || source.settings.signal?.aborted || serverCodeOf(error) === undefined) throw error;
    // A view, a missing collection and a missing privilege all end here. Any other fault will show again below.
    return estimate(source);
  }
}

async function estimate(source: Source): Promise<Statistics> {
  const { type, options } = (await describeCollection(source.connection, source.collection)) ?? {};
  if (type === 'view' || type === 'timeseries')
    return { kind: type === 'view' ? type : 'time series', count: undefined, averageSize: 1 };
  const { n } = await source.command({ count: source.collection }).catch(async (error) => {
    // The Stable API has had the command only since MongoDB 5.0.9.
    if (serverCodeOf(error) !== ServerCode.APIStrictError) throw error;
    return { n: await source.count({ filter: {} }) };
  });
  const average = { $group: { _id: null, size: { $avg: { $bsonSize: '$$ROOT' } } } };
  const sizes = await source.firstDocument({ filter: {}, stages: [{ $sample: { size: SIZE_SAMPLE } }, average] });
  const kind = options?.capped ? 'capped collection' : 'collection';
  return { kind, count: Number(n), averageSize: Number(sizes?.size ?? 1) };
}
