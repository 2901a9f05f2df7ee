import { BacklogSearch, groupsByTime, type MarkPosition } from '../src/changes/backlog.js';
import { IDLE_SAVE_WAIT_MS } from '../src/changes/oplog-gauge.js';
import { anySignal, pause } from '../src/support/abort.js';
import { sideBySide } from '../src/support/side-by-side.js';
import type { StatusOptions } from './options.js';
import type { StreamStatus } from './results.js';
import { StatusServers } from './status-servers.js';
import { StatusCheck } from './stream-status.js';
import type { Stream } from './stream.js';

const LANES = 8;
const RECHECK_MS = 500;

/** Where each stream stands. It takes no lease and writes nothing. */
export async function statusOf(streams: readonly Stream[], options: StatusOptions): Promise<StreamStatus[]> {
  const signal = anySignal(options.signal);
  signal.throwIfAborted();
  const checks = await checkAll(streams, signal);
  for (const endAt = performance.now() + IDLE_SAVE_WAIT_MS; performance.now() < endAt;) {
    const outdated = [...checks.keys()].filter((i) => checks[i].mayBeOutdated);
    if (outdated.length === 0) break;
    await pause(RECHECK_MS, signal);
    const again = await checkAll(
      outdated.map((i) => streams[i]),
      signal,
    );
    for (const [n, i] of outdated.entries()) checks[i] = again[n];
  }
  return checks.map((check) => check.result(options.maxLagMs));
}

async function checkAll(streams: readonly Stream[], signal: AbortSignal): Promise<StatusCheck[]> {
  const servers = new StatusServers(signal);
  const checks = streams.map((stream) => new StatusCheck(stream, servers));
  await sideBySide(checks, LANES, (check) => check.begin());

  // Each change stream makes the server read its oplog, so the marks of a database share one.
  const places = checks.flatMap(({ place }) => place ?? []);
  const searches = new Map<MarkPosition, BacklogSearch>();
  for (const connection of new Set(places.map(({ source }) => source.connection))) {
    for (const group of groupsByTime(places.filter(({ source }) => source.connection === connection))) {
      const search = new BacklogSearch(group, signal);
      for (const place of group) searches.set(place, search);
    }
  }
  await sideBySide(checks, LANES, (check) => check.finish((place) => searches.get(place)!.of(place)));
  return checks;
}
