import { Tag } from '../bson/tags.js';
import { extend, sliceOf } from './edge-recorder.js';
import type { Edge, KnownDocument, Slice } from './edge.js';
import type { MarkValue } from './value.js';
import type { Order } from './window.js';

/** The documents and slices of an edge that a listing found unchanged. */
export interface EdgeMatch {
  readonly documents: readonly KnownDocument[];
  readonly slices: readonly Slice[];
  /** The lowest listed value that the two lists above do not account for. */
  readonly lowestNew: MarkValue | undefined;
}

/** A view can have such ids, and `$in` would not match them as plain values. */
function isQueryable(id: string): boolean {
  return id !== '' && !([Tag.Array, Tag.Regex, Tag.Null, Tag.Undefined] as number[]).includes(id.charCodeAt(0));
}

/** Tells delivered documents from new ones, in a listing that comes in ascending order. */
export class EdgeMatcher {
  /** How often each version is still expected: a view or a time series can hold one `_id` many times. */
  private readonly expected = new Map<string, number>();
  private readonly knownIds: ReadonlySet<string>;
  private readonly idsWithNewVersion = new Set<string>();
  private readonly matched: KnownDocument[] = [];
  private readonly seenSlices = new Map<Slice, Slice>();
  private sliceIndex = 0;
  private lowestNew: MarkValue | undefined;

  constructor(
    private readonly order: Order,
    private readonly edge: Edge | undefined,
  ) {
    const documents = edge?.documents ?? [];
    for (const { key } of documents) this.expected.set(key, (this.expected.get(key) ?? 0) + 1);
    this.knownIds = new Set(documents.map(({ id }) => id));
  }

  add(document: KnownDocument): void {
    const slice = this.sliceAt(document.value);
    if (slice) {
      const seen = this.seenSlices.get(slice);
      if (seen) extend(seen, sliceOf(document));
      else this.seenSlices.set(slice, sliceOf(document));
      return;
    }
    const expected = this.expected.size > 0 && this.expected.get(document.key);
    if (!expected) return this.addNew(document);
    this.expected.set(document.key, expected - 1);
    this.matched.push(document);
  }

  /** Notes a document that is to be delivered, known or not. */
  addNew({ id, value }: KnownDocument): void {
    this.lowestNew ??= value;
    if (this.knownIds.size > 0 && this.knownIds.has(id)) this.idsWithNewVersion.add(id);
  }

  finish(): EdgeMatch {
    const slices: Slice[] = [];
    let { lowestNew } = this;
    for (const [slice, seen] of this.seenSlices) {
      if (seen.count === slice.count && String(seen.digest) === String(slice.digest)) slices.push(slice);
      else lowestNew = this.order.min(lowestNew, seen.from);
    }
    const documents = this.matched.filter(({ id }) => isQueryable(id) && !this.idsWithNewVersion.has(id));
    return { documents, slices, lowestNew };
  }

  private sliceAt(value: MarkValue): Slice | undefined {
    const slices = this.edge?.slices ?? [];
    while (this.sliceIndex < slices.length && this.order.compare(slices[this.sliceIndex].to, value) < 0)
      this.sliceIndex++;
    const slice = slices.at(this.sliceIndex);
    return slice && this.order.compare(slice.from, value) <= 0 ? slice : undefined;
  }
}
