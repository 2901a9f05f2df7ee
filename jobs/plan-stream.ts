import type { WindowFacts } from '../src/changes/window.js';
import { explainScan } from '../src/reader/explain.js';
import { warnIfMissing } from '../src/reader/scan.js';
import { changeMarkOf } from '../strategies/changes/stored-position.js';
import { previewOldValues } from './old-values.js';
import type { ChangePlan, Planned } from './results.js';
import type { Stream } from './stream.js';

export async function planStream(stream: Stream, signal: AbortSignal): Promise<Planned> {
  const { reading, schema, target } = stream.open({ signal });
  let planned!: Planned;
  // A block that only previews takes no lease, saves no mark, and ends a batch run at its first window.
  await stream.strategy.run(async () => {
    const scan = await reading.plan(true);
    await warnIfMissing(scan.source);
    const plan = await explainScan(scan, reading.options);
    const facts = scan.changes?.facts;
    const from = { source: reading.newSource(), query: reading.query };
    const { exists } = await target.check(schema, from, facts !== undefined);
    await facts?.targets.enter(await target.describe(scan.claim?.delivery));
    const changes = facts && (await changePlanOf(stream, facts));
    planned = { ...plan, ...(changes && { changes }), target: { name: target.name, exists } };
  });
  await previewOldValues(stream);
  return planned;
}

async function changePlanOf(stream: Stream, { ranges, ids, times, targets }: WindowFacts): Promise<ChangePlan> {
  const stored = await stream.store.get(stream.mark!);
  const mark = stored && changeMarkOf(stored);
  const standing = { mark: mark?.time, copied: undefined, changed: ids.size };
  if (targets.beginsCopy) return { next: 'beginCopy', ...standing };
  if (ranges.length > 0) return { next: 'resumeCopy', ...standing, copied: mark?.copy?.done };
  return { next: !times ? 'waitForSource' : mark ? 'takeChanges' : 'startNow', ...standing };
}
