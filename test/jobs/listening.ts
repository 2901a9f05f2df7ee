import type { Job } from 'tidemark';
import { onTestFinished } from 'vitest';
import { freePort } from '../../servers/free-port.js';

/** Follows with `listen` until `stop`, or the end of the test. */
export async function listening(job: Job) {
  const port = await freePort();
  const stopper = new AbortController();
  const failures: string[] = [];
  const ended = job.follow({
    listen: port,
    signal: stopper.signal,
    onResult: (result) => result.ok || failures.push(result.error.message),
  });
  const stop = () => (stopper.abort(), ended);
  onTestFinished(async () => void (await stop().catch(() => {})));
  const get = async (path: string, method = 'GET') => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method });
    return { status: response.status, text: await response.text() };
  };
  /** Each series, as it is written, with its value. */
  const metrics = async (): Promise<Record<string, number>> => {
    const lines = (await get('/metrics')).text.matchAll(/^(\w.*) (\S+)$/gm);
    return Object.fromEntries([...lines].map(([, series, value]) => [series, Number(value)]));
  };
  return { port, get, metrics, failures, stop };
}
