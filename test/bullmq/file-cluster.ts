import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type DataFrame, FileDFWriter, PaginateByCountPartitioner, t } from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { startRedis, type Redis } from '../../servers/redis.js';
import { idsOf, valued } from '../support/jobs.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

export let shared: Redis;
beforeAll(async () => void (shared = await startRedis()));
afterAll(() => shared.stop());

export async function cluster() {
  const database = await withItems(valued(...range(40)));
  const channel = { redis: { host: shared.host, port: shared.port }, queue: database.name };
  const options = { partitioner: new PaginateByCountPartitioner({ count: 4 }) };
  const reader = database.reader({ _id: t.integer() }, { options });
  const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl' });
  const work = (handle: (frame: DataFrame<any>) => unknown = (frame) => writer.run(frame)) => {
    const worker = startWorker({ ...channel, logger: { warn() {} }, jobs: { items: { reader, handle } } });
    onTestFinished(() => worker.close());
    return worker;
  };
  const run = (more = {}) => runDistributed({ ...channel, job: 'items', reader, ...more });
  const files = () => readdir(writer.path);
  const ids = async () => {
    const texts = await Promise.all((await files()).map((name) => readFile(join(writer.path, name), 'utf8')));
    return idsOf(texts.flatMap((text) => text.split('\n').filter(Boolean)).map((line) => JSON.parse(line)));
  };
  /** A run whose coordinator gives no more sign after the last partition, as if killed, until `revive` is called. */
  const stall = async () => {
    const [stalled, revived] = [gate(), gate()];
    const onProgress = ({ partitionsDone }: any) => partitionsDone === 4 && (stalled.open(), revived.opened);
    const outcome = run({ onProgress }).catch((error) => error);
    await stalled.opened;
    const revive = () => (revived.open(), outcome);
    onTestFinished(() => void revive());
    return { revive };
  };
  return { writer, work, run, files, ids, stall, queue: channel.queue, warnings: database.warnings };
}

export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
