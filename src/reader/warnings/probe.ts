import { documentEnd } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import { serverCodeOf } from '../../mongodb/driver-errors.js';
import type { Query } from '../../mongodb/query.js';
import { Source } from '../../mongodb/source.js';
import { statisticsOf } from '../../partition/statistics.js';
import { MIB } from '../../support/limits.js';
import type { Fields } from '../../support/objects.js';
import { nearestTo } from '../../support/text.js';

const MAX_AT_EACH_END = 50;
/** For all questions of one check together, since they only back a warning. */
const TIMEOUT_MS = 2000;
/** Up to here a scan for one field costs the server a few milliseconds. */
const SMALL_COUNT = 20_000;

export interface ProbedValue extends Span {
  readonly input: BsonInput;
}

/** The values, and for an array its items too, as a query sees them. */
function withItems(values: readonly ProbedValue[]): ProbedValue[] {
  return values.flatMap((value) => (value.tag === Tag.Array ? [value, ...childrenOf(value)] : [value]));
}

function childrenOf({ input, tag, at }: ProbedValue): (ProbedValue & { name: string })[] {
  if (tag !== Tag.Document && tag !== Tag.Array) return [];
  return input.elements(at).map((element) => ({ ...element, input, name: input.name(element) }));
}

/** Tells a typo from another word with the same ending, as `updatedAt` is beside `createdAt`. */
function startAlike(a: string, b: string): boolean {
  const [startA, startB] = [a, b].map((name) => name.replace(/^_+/, '').slice(0, 2).toLowerCase());
  return [...startA].some((letter) => startB.includes(letter));
}

/** The oldest and the newest documents of a source, and short queries for what those do not show. */
export class Probe {
  private readonly documents: ProbedValue[] = [];
  private readonly deadline = performance.now() + TIMEOUT_MS;

  private constructor(
    private readonly source: Source,
    private readonly stages: readonly Fields[],
    /** Whether the collection is so small that any suspicion is worth a scan. */
    readonly isSmall: boolean,
  ) {}

  /** With `stages`, of their output. */
  static async of(source: Source, stages: readonly Fields[] = []): Promise<Probe> {
    const { kind, count, averageSize } = await statisticsOf(source);
    const probe = new Probe(source, stages, (count ?? 0) <= SMALL_COUNT);
    const limit = Math.max(1, Math.min(MAX_AT_EACH_END, Math.floor(MIB / averageSize)));
    const hasEnds = kind !== 'view' && stages.length === 0;
    for (const hint of hasEnds ? [{ $natural: 1 }, { $natural: -1 }] : [undefined])
      probe.documents.push(...((await probe.ask([{ $limit: limit }], hint)) ?? []));
    return probe;
  }

  get isEmpty(): boolean {
    return this.documents.length === 0;
  }

  valuesAt(steps: readonly string[]): ProbedValue[] {
    let values = this.documents;
    for (const step of steps) values = withItems(values.flatMap(childrenOf).filter(({ name }) => name === step));
    return values;
  }

  /** The path with its first unknown step replaced by the nearest name there, unless `isTaken` rules that out. */
  nearest(steps: readonly string[], isTaken: (path: string) => boolean = () => false): string | undefined {
    const depth = steps.findIndex((_, i) => this.valuesAt(steps.slice(0, i + 1)).length === 0);
    const parents = this.valuesAt(steps.slice(0, depth)).filter(({ tag }) => tag === Tag.Document);
    const names = [...new Set(parents.flatMap(childrenOf).map(({ name }) => name))];
    const isCandidate = (name: string): boolean =>
      startAlike(steps[depth], name) && !isTaken(steps.with(depth, name).join('.'));
    const name = nearestTo(steps[depth], names.filter(isCandidate));
    return name === undefined ? undefined : steps.with(depth, name).join('.');
  }

  /** Undefined if the server could not tell in time. */
  async hasAny(filter: Fields): Promise<boolean | undefined> {
    const found = await this.ask([{ $match: filter }, { $limit: 1 }, { $project: { _id: 1 } }]);
    return found && found.length > 0;
  }

  private async ask(stages: readonly Fields[], hint?: Query['hint']): Promise<ProbedValue[] | undefined> {
    const maxTimeMS = Math.floor(this.deadline - performance.now());
    if (maxTimeMS <= 0) return undefined;
    const { connection, collection, settings } = this.source;
    const timeLimited = new Source(connection, collection, { ...settings, readConcern: 'local', maxTimeMS });
    const found: ProbedValue[] = [];
    try {
      const query = { filter: {}, stages: [...this.stages, ...stages], hint };
      for await (const { input, starts } of timeLimited.replies(query))
        for (const at of starts) found.push({ input, tag: Tag.Document, at, end: documentEnd(input, at) });
      return found;
    } catch (error) {
      if (serverCodeOf(error) === undefined) throw error;
      return undefined;
    }
  }
}
