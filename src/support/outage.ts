import { ConnectionError } from './errors.js';

const verdicts = new WeakMap<object, 'passing' | 'lasting'>();

/** Says whether waiting can mend a failure, where its class does not tell. A refused login lasts. */
export function judged<Failure>(error: Failure, verdict: 'passing' | 'lasting'): Failure {
  if (typeof error === 'object' && error !== null && !verdicts.has(error)) verdicts.set(error, verdict);
  return error;
}

/** Whether a failure comes from a server that is away or between two primaries, so that waiting may mend it. */
export function isOutage(error: unknown): boolean {
  const chain = new Set<Error>();
  for (let link = error; link instanceof Error && !chain.has(link); link = link.cause) chain.add(link);
  if ([...chain].some((link) => verdicts.get(link) === 'lasting')) return false;
  return [...chain].some((link) => link instanceof ConnectionError || verdicts.get(link) === 'passing');
}
