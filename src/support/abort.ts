import { setMaxListeners } from 'node:events';
import { systemClock, type Clock } from './clock.js';

/** Aborts with the first of these. Many reads may listen to it at once, where Node would warn of a leak above ten. */
export function anySignal(...signals: readonly (AbortSignal | undefined)[]): AbortSignal {
  const signal = AbortSignal.any(signals.filter((each) => each !== undefined));
  setMaxListeners(Infinity, signal);
  return signal;
}

/** Waits, and throws the signal's own reason if that comes first. */
export async function pause(ms: number, signal: AbortSignal | undefined, clock: Clock = systemClock): Promise<void> {
  let cancel!: () => void;
  await abortable(new Promise<void>((resolve) => (cancel = clock.after(ms, resolve))), signal).finally(cancel);
}

/** A stream that throws the signal's reason at once, even while it waits for its next item. */
export async function* untilAborted<Item>(
  stream: AsyncGenerator<Item>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Item> {
  if (!signal) return yield* stream;
  let interrupt: ((reason: unknown) => void) | undefined;
  const onAbort = (): void => interrupt?.(signal.reason);
  signal.addEventListener('abort', onAbort);
  let isWaiting = false;
  try {
    for (;;) {
      signal.throwIfAborted();
      isWaiting = true;
      const step = await new Promise<IteratorResult<Item>>((resolve, reject) => {
        interrupt = reject;
        stream.next().then(resolve, reject);
      });
      isWaiting = false;
      if (step.done) return;
      yield step.value;
    }
  } finally {
    signal.removeEventListener('abort', onAbort);
    // A stream that is still busy can close only when its item has come, which may be never.
    const closing = stream.return(undefined).catch(() => {});
    if (!isWaiting) await closing;
  }
}

/** Stops waiting at the signal. The work goes on, and `discard` gets its result. */
export function abortable<Result>(
  work: Promise<Result>,
  signal: AbortSignal | undefined,
  discard?: (result: Result) => void,
): Promise<Result> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const onAbort = (): void => {
      reject(signal.reason);
      work.then(discard, () => {});
    };
    if (signal.aborted) return onAbort();
    signal.addEventListener('abort', onAbort);
    work.finally(() => signal.removeEventListener('abort', onAbort)).then(resolve, reject);
  });
}
