import { asActivity } from '../block/activity.js';
import { readingOf } from '../reader/db-reader.js';
import { parseOptions } from '../support/options.js';
import { newRunId } from '../support/run-id.js';
import { ChangeRounds } from './change-rounds.js';
import { Coordination } from './coordination.js';
import type { EvolvingCoordinator } from './evolving.js';
import { countsIn, pack, type Run } from './messages.js';
import { DistributedOptions, type DistributedResult } from './options.js';
import { distribute, fingerprintOf } from './pieces.js';

/** Fixes the reader's window, hands its partitions to the workers, and returns when all have succeeded. */
export async function runDistributed(given: DistributedOptions): Promise<DistributedResult> {
  return coordinate(given);
}

/** `rules` stand for what the workers must do to their frames. */
export function coordinate(
  given: DistributedOptions,
  evolving?: EvolvingCoordinator,
  rules?: object,
): Promise<DistributedResult> {
  return asActivity('a distributed read', undefined, async () => {
    const options = parseOptions(DistributedOptions, given, 'runDistributed', { secret: ['redis'] });
    const { reader, signal } = options;
    signal?.throwIfAborted();
    const reading = readingOf(reader);
    const { scan, shared, ranges } = await distribute(reading);
    const { claim, window, straysLeftOut: strays, changes } = scan;
    const rounds = changes && new ChangeRounds(changes, options.job);
    const partitions = (rounds?.parts ?? ranges).length;
    const result = { ...countsIn({}), ...(changes && { deleted: 0 }), window, strays, partitions, partitionsDone: 0 };
    const delivery = claim?.delivery;
    const history = ((await delivery?.history()) ?? []).map(({ revision, modifiedAt, runId }) => ({
      revision,
      modifiedAt: modifiedAt.getTime(),
      runId,
    }));
    const runId = delivery?.runId ?? newRunId();
    const run: Run = {
      runId,
      part: delivery?.nextPart() ?? runId,
      readerHash: fingerprintOf(reading, evolving !== undefined, rules),
      window: pack(shared),
      mark: delivery && { key: delivery.markKey!, history },
    };
    claim?.frameMade();
    const coordination = new Coordination(options, run, result, scan, evolving);
    const orders = ranges.map((range, index) => ({ partitions: [index], work: { range: pack(range) } }));
    await coordination.carryOut(() => (rounds ? rounds.deliver(coordination) : coordination.round(orders)));
    claim?.readFinished();
    return result;
  });
}
