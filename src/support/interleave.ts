import { setMaxListeners } from 'node:events';

/**
 * The items of many streams as they come, with `concurrency` of the streams open at a time and one item waiting for
 * each. The streams get a signal when the consumer leaves or one of them fails, and have all ended when this one has.
 */
export async function* interleave<Item>(
  openers: readonly ((signal: AbortSignal) => AsyncGenerator<Item>)[],
  concurrency: number,
  outer: AbortSignal | undefined,
): AsyncGenerator<Item> {
  outer?.throwIfAborted();
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const forward = (): void => stop.abort(outer!.reason);
  outer?.addEventListener('abort', forward);

  const open = new Set<AsyncGenerator<Item>>();
  // A queue, since racing promises that stay pending would keep every winner's item alive.
  const ready: { stream: AsyncGenerator<Item>; step?: IteratorResult<Item>; error?: unknown }[] = [];
  let wake: (() => void) | undefined;
  let opened = 0;
  const pull = (stream: AsyncGenerator<Item>): void => {
    open.add(stream);
    void stream
      .next()
      .then(
        (step) => ready.push({ stream, step }),
        (error) => ready.push({ stream, error }),
      )
      .then(() => wake?.());
  };
  try {
    while (opened < Math.min(concurrency, openers.length)) pull(openers[opened++](stop.signal));
    while (open.size > 0) {
      while (ready.length === 0) await new Promise<void>((resolve) => (wake = resolve));
      outer?.throwIfAborted();
      const { stream, step, error } = ready.shift()!;
      if (!step) throw error;
      if (step.done) {
        open.delete(stream);
        if (opened < openers.length) pull(openers[opened++](stop.signal));
      } else {
        yield step.value;
        pull(stream);
      }
    }
  } finally {
    outer?.removeEventListener('abort', forward);
    stop.abort();
    await Promise.allSettled([...open].map((stream) => stream.return(undefined)));
  }
}
