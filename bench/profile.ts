import { Session } from 'node:inspector/promises';

/** Milliseconds of the main thread, by the function that was running. */
export type Profile = readonly (readonly [name: string, milliseconds: number])[];

const MAX_LISTED = 10;

/** Starts sampling the main thread. Gives the call that stops it. */
export async function startProfile(): Promise<() => Promise<Profile>> {
  const session = new Session();
  session.connect();
  await session.post('Profiler.enable');
  await session.post('Profiler.start');
  return async () => {
    const { nodes, samples = [], timeDeltas = [] } = (await session.post('Profiler.stop')).profile;
    session.disconnect();
    const names = new Map(
      nodes.map(({ id, callFrame: { functionName, url } }) => {
        const owner = /node_modules\/([^/]+)/.exec(url)?.[1];
        return [id, `${functionName || '(anonymous)'}${owner ? ` (${owner})` : ''}`];
      }),
    );
    const times = new Map<string, number>();
    // The first sample covers the profiler's own start.
    for (let i = 1; i < samples.length; i++) {
      const name = names.get(samples[i])!;
      times.set(name, (times.get(name) ?? 0) + timeDeltas[i] / 1000);
    }
    const sorted = [...times].sort(([, a], [, b]) => b - a);
    const rest = sorted.slice(MAX_LISTED).reduce((sum, [, time]) => sum + time, 0);
    return [...sorted.slice(0, MAX_LISTED), ['(all others)', rest]];
  };
}
