import type { TargetFacts } from '../src/changes/target-tracker.js';
import type { Comparer, Difference } from '../src/targets/comparison.js';
import { DigestSet } from '../src/targets/digest-set.js';
import type { Target } from '../src/targets/target.js';
import type { Stream } from './stream.js';

/** `orders` and `public.orders` may be one table. Only the server can tell, and it is asked about such names alone. */
function stemOf({ name }: Target): string {
  return name.replaceAll('"', '').split('.').at(-1)!;
}

function isSame(a: TargetFacts, b: TargetFacts): boolean {
  return (a.identity !== undefined && a.identity === b.identity) || (a.place === b.place && a.name === b.name);
}

/** A comparer that deletes nothing, and sees only the extra rows that `shows` lets through. */
export function withoutDeletes(comparer: Comparer, shows: (key: string, isFullPass: boolean) => boolean): Comparer {
  return {
    ...comparer,
    async *compare(frame, options) {
      const isShown = ({ kind, key }: Difference): boolean => kind !== 'extra' || shows(key, !options.only);
      for await (const differences of comparer.compare(frame, options)) yield differences.filter(isShown);
    },
    repair: (frame, rows) => comparer.repair(frame, rows, 'ignore'),
  };
}

/** Tells which streams of a job write to one target. There a row is extra only if none of them gives it. */
export class SharedTargets {
  readonly #targets: ReadonlyMap<Stream, Target>;
  /** For each stream that has been compared, the rows of its target that are not its own. */
  readonly #foreignRows = new Map<Stream, DigestSet>();

  constructor(streams: readonly Stream[]) {
    this.#targets = new Map(streams.map((stream) => [stream, stream.open().target]));
  }

  async partnersOf(stream: Stream): Promise<Stream[]> {
    const own = this.#targets.get(stream)!;
    const partners: Stream[] = [];
    let facts: TargetFacts | undefined;
    for (const [other, target] of this.#targets) {
      if (other === stream || !target.comparer !== !own.comparer || stemOf(target) !== stemOf(own)) continue;
      facts ??= await own.describe(undefined);
      // A server that does not answer is not the one that just has.
      const theirs = await target.describe(undefined).catch(() => undefined);
      if (theirs && isSame(facts, theirs)) partners.push(other);
    }
    return partners;
  }

  noteForeignRows(stream: Stream, keys: DigestSet): void {
    if (!keys.hasOverflowed) this.#foreignRows.set(stream, keys);
  }

  /** Tells whether none of the partners gives a row. Undefined until all of them have been compared. */
  orphanTestFor(partners: readonly Stream[]): ((key: string) => boolean) | undefined {
    const sets = partners.flatMap((partner) => this.#foreignRows.get(partner) ?? []);
    return sets.length < partners.length ? undefined : (key) => sets.every((keys) => keys.has(key));
  }
}
