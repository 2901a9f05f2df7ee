import { withDriver } from '../connected.js';
import type { Scenario } from '../scenario.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';

const SECONDS = 15;
const SPAN_MS = 5000;
const STEP_MS = 10;

export const limitedRate: Scenario = {
  description: `Read orders under a maxBytesPerSecond that makes it take ${SECONDS} s. The rate over any 5 s should be within 10% of it.`,
  defaultSize: 1_000_000,
  checksEveryRound: true,
  reportsDigests: true,
  load: loadOrders,
  contenders: {
    read: withDriver(async (db, { uri, size, time }) => {
      const { DBReader, MongoDB, t } = await import('tidemark');
      const { size: bytes } = await db.command({ collStats: 'orders' });
      const maxBytesPerSecond = Math.max(100_000, Math.round(bytes / SECONDS));
      await using connection = new MongoDB({ uri, maxBytesPerSecond });
      const frame = await new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t) }).run();
      const arrivals: { at: number; rows: number }[] = [];
      await time(async () => {
        for await (const batch of frame) arrivals.push({ at: performance.now(), rows: batch.numRows });
      });
      const rates: number[] = [];
      for (let from = arrivals[0].at; from + SPAN_MS <= arrivals.at(-1)!.at; from += STEP_MS) {
        const rows = arrivals.reduce((sum, { at, rows }) => sum + (at >= from && at < from + SPAN_MS ? rows : 0), 0);
        rates.push((rows * (bytes / size)) / (SPAN_MS / 1000));
      }
      if (rates.length === 0) return `${frame.stats.rows} rows, too few to take 5 s`;
      const percent = (rate: number): string => `${((100 * rate) / maxBytesPerSecond).toFixed(1)}%`;
      return `from ${percent(Math.min(...rates))} to ${percent(Math.max(...rates))} of ${(maxBytesPerSecond / 1e6).toFixed(1)} MB/s over any 5 s`;
    }),
  },
  comparisons: [],
};
