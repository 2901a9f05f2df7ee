import type { Document, Timestamp } from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import type { Source } from '../mongodb/source.js';
import type { Fields } from '../support/objects.js';
import { isFirstTime } from '../support/once.js';
import { printable } from '../support/text.js';
import type { CopyScan } from './copy-scan.js';
import { filterForRange, type IdRange } from './first-copy.js';
import { equalForms, filterForIds, groupsOf, hasManyForms, keyOfDocument, type IdKey } from '../bson/ids.js';
import type { TargetTracker } from './target-tracker.js';

export interface WindowFacts {
  /** Its reads see every change up to the window's end. */
  readonly source: Source;
  /** The source's own, by which it compares ids. */
  readonly collation: Document | undefined;
  /** The ids that changed. None in a window of the first copy. */
  readonly ids: ReadonlySet<IdKey>;
  /** The part of the first copy. None in a window of changes. */
  readonly ranges: readonly IdRange[];
  /** Set if that part is one of a collection scan. Its one range then has all ids. */
  readonly scan?: CopyScan;
  /** Set if that part is the whole copy, which an index finds by the reader's filter. */
  readonly isIndexed?: boolean;
  /** The cluster times between which the ids changed. */
  readonly times?: { readonly after: Timestamp; readonly upTo: Timestamp };
  /** In a window of the first copy, the time of the mark. Later changes have yet to be delivered. */
  readonly copiedSince?: Timestamp;
  /** Whether more of the first copy is to come. To be asked once the window has been read. A worker cannot tell. */
  isCopyUnfinished?(): Promise<boolean>;
  readonly targets: TargetTracker;
  /** Throws unless this runner may still deliver the window. */
  confirm(): Promise<void>;
}

/** Looks again at a target that a window has gone to, for a later window that is empty. It writes nothing. */
export type Recheck = (facts: WindowFacts) => Promise<void>;

export type WindowPart = Pick<WindowFacts, 'ids' | 'ranges'>;

const GROUPS_PER_WINDOW = 8;
/** Each group costs a job and perhaps a file. */
const MIN_IDS_PER_GROUP = 1000;
/** The ids that a collation can hold equal to others. */
const TEXT_TAGS: readonly number[] = [Tag.String, Tag.Symbol, Tag.Document];

/** Is given every document of one read, and so learns which ids have none. */
export interface Tally {
  note(documents: RawDocuments): void;
  /** To be called only when the read is known to be complete. */
  finish(): void;
}

/** One window of a change mark. Each of its ids for which the source has no row is a delete. */
export class ChangeWindow {
  /** Whether a frame's `filter` has dropped a row, which is a delete too. */
  dropsRows = false;
  /** Whether a worker has found deletes in its part, and left them. */
  hasDeletesOnWorkers = false;
  areDeletesTaken = false;
  /** One for each target that this process has written it to. */
  readonly rechecks: Recheck[] = [];
  /** After a complete read: the ids that did not come, and those that came in a form that was not asked for. */
  private outcome: { readonly unseen: ReadonlySet<IdKey>; readonly others: readonly IdKey[] } | undefined;

  constructor(readonly facts: WindowFacts) {
    facts.targets.hasContent = !this.isEmpty;
  }

  get isEmpty(): boolean {
    return this.facts.ids.size === 0 && this.facts.ranges.length === 0;
  }

  get owesDeletes(): boolean {
    if (this.areDeletesTaken) return false;
    return this.dropsRows || this.hasDeletesOnWorkers || (this.missingIds()?.length ?? 0) > 0;
  }

  /** At least one part. They can be delivered in any order, since ids that may name one document stay together. */
  split(): WindowPart[] {
    const { ranges, ids, collation } = this.facts;
    if (ranges.length > 0) return ranges.map((range) => ({ ids, ranges: [range] }));
    const size = Math.max(MIN_IDS_PER_GROUP, Math.ceil(ids.size / GROUPS_PER_WINDOW));
    if (ids.size <= size) return [{ ids, ranges }];
    const keys = [...ids];
    const groups: Set<IdKey>[] = [];
    const groupOfForm = new Map<string, Set<IdKey>>();
    for (const [i, exact] of equalForms(keys).entries()) {
      const form = collation && TEXT_TAGS.includes(keys[i].charCodeAt(0)) ? 'text' : exact;
      if (!groupOfForm.has(form)) {
        if ((groups.at(-1)?.size ?? size) >= size) groups.push(new Set());
        groupOfForm.set(form, groups.at(-1)!);
      }
      groupOfForm.get(form)!.add(keys[i]);
    }
    return groups.map((group) => ({ ids: group, ranges }));
  }

  /** A filter for each piece. Every document of the window matches one. */
  filters(): Fields[] {
    const { ranges, ids, collation } = this.facts;
    if (ranges.length > 0) return ranges.map(filterForRange);
    const groups = groupsOf(distinct([...ids]));
    // Under a collation, ids of two groups can name one document.
    return groups.map((group, i) =>
      collation && i > 0 ? { ...filterForIds(group), $nor: groups.slice(0, i).map(filterForIds) } : filterForIds(group),
    );
  }

  startTally(): Tally {
    const { ids, source } = this.facts;
    const unseen = new Set(ids);
    const others: IdKey[] = [];
    return {
      note: ({ input, starts }) => {
        if (ids.size === 0) return this.facts.targets.noteCopied({ input, starts });
        for (const start of starts) {
          const key = keyOfDocument(input, start);
          if (!unseen.delete(key)) others.push(key);
        }
      },
      finish: () => {
        this.outcome = { unseen, others };
        if (!others.some((key) => ids.has(key)) || !isFirstTime(source, 'repeated id')) return;
        source.connection.logger.warn(
          `${printable(source.collection)} has two documents with one _id, on different shards. A target keeps one of them. Give each document an _id of its own.`,
          'repeatedId',
        );
      },
    };
  }

  /** The ids without a document, or undefined before a read has ended. One that is back as 1.0 for 1 has one. */
  missingIds(): IdKey[] | undefined {
    const { ids } = this.facts;
    if (ids.size === 0) return [];
    if (!this.outcome) return undefined;
    const { unseen, others } = this.outcome;
    const missing = [...unseen];
    if (!missing.some(hasManyForms)) return missing;
    const seen = [...[...ids].filter((key) => !unseen.has(key)), ...others];
    return distinct(missing, new Set(equalForms(seen.filter(hasManyForms))));
  }
}

/** One form of each id, and none of those in `taken`. */
function distinct(keys: IdKey[], taken: Set<string> = new Set()): IdKey[] {
  if (!keys.some(hasManyForms)) return keys;
  const forms = equalForms(keys);
  return keys.filter((_, i) => !taken.has(forms[i]) && taken.add(forms[i]));
}
