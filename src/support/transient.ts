import { ConnectionError } from './errors.js';

const verdicts = new WeakMap<object, 'transient' | 'permanent'>();

/** Says whether waiting can mend a failure, where its class does not tell. A refused login lasts. */
export function classified<Failure>(error: Failure, verdict: 'transient' | 'permanent'): Failure {
  if (typeof error === 'object' && error !== null && !verdicts.has(error)) verdicts.set(error, verdict);
  return error;
}

/** Whether a failure comes from a server that is away or between two primaries, so that waiting may mend it. */
export function isTransient(error: unknown): boolean {
  const chain = new Set<Error>();
  for (let link = error; link instanceof Error && !chain.has(link); link = link.cause) chain.add(link);
  if ([...chain].some((link) => verdicts.get(link) === 'permanent')) return false;
  return [...chain].some((link) => link instanceof ConnectionError || verdicts.get(link) === 'transient');
}
