import { ConnectionError } from './errors.js';

const classes = new WeakMap<object, 'transient' | 'permanent'>();

/** Says whether waiting can mend a failure, where its class does not tell. A refused login is permanent. */
export function classified<Failure>(error: Failure, kind: 'transient' | 'permanent'): Failure {
  if (typeof error === 'object' && error !== null && !classes.has(error)) classes.set(error, kind);
  return error;
}

/** Whether a failure comes from a server that is away or between two primaries, so that waiting may mend it. */
export function isTransient(error: unknown): boolean {
  const chain = new Set<Error>();
  for (let link = error; link instanceof Error && !chain.has(link); link = link.cause) chain.add(link);
  if ([...chain].some((link) => classes.get(link) === 'permanent')) return false;
  return [...chain].some((link) => link instanceof ConnectionError || classes.get(link) === 'transient');
}
