import { BsonInput } from '../../../bson/input.js';
import { BsonOutput } from '../../../bson/output.js';
import type { IdKey } from '../../../bson/ids.js';
import type { CompareOptions } from '../../comparison.js';
import { idKeyOf, otherSpellings, type DocumentRef, type StoredDocument } from '../id-keys.js';
import { Groups } from '../../groups.js';
import { DigestLog } from '../../digest-log.js';
import { contentKey, RowSelection } from './row-keys.js';
import type { Rules } from './rules.js';
import { bothSides, type SideBatch } from './sides.js';
import { Checksums } from './checksums.js';
import { findingsOf, type Finding } from './findings.js';

/** What is wrong with a collection. It is read once, and a few suspects again by their ids. Many take a second read. */
export async function* inspect(
  rules: Rules,
  { only, onRows }: Pick<CompareOptions, 'only' | 'onRows'>,
  /** Gives the rules for reading only the rows with these ids. Undefined if only a read of all would find them. */
  narrow?: (ids: readonly IdKey[]) => Promise<Rules | undefined>,
): AsyncGenerator<Finding[]> {
  if (only) {
    const wanted = new RowSelection(only, rules);
    return yield* new Inspection(rules, wanted, wanted.ids).findings(onRows);
  }
  const digestLog = narrow && String(rules.idFields) === '_id' ? new DigestLog(rules.stored.collection) : undefined;
  const checksums = new Checksums(rules, digestLog);
  let ids: IdKey[] | undefined;
  try {
    for await (const batch of bothSides(rules)) {
      checksums.add(batch);
      await digestLog?.spillIfFull();
      if (!batch.isStored) onRows?.(batch.starts.length);
    }
    if (checksums.allMatch) return;
    ids = await checksums.fewSuspects();
  } finally {
    await digestLog?.close();
  }
  const few = ids && (await narrow?.(ids));
  yield* new Inspection(few ?? rules, checksums, few && ids).findings();
}

/** Compares some rows value by value. */
class Inspection {
  private readonly byId: Groups;
  private readonly byContent: Groups;
  private readonly topIdFields: ReadonlySet<string>;
  private readonly draft = new BsonOutput();
  private drafted = new BsonInput(this.draft.bytes);
  /** Whether a document that matches no row's id may yet belong to a row that had none, and got its `_id` from the writer. */
  private hasRowsWithoutId = false;

  constructor(
    private readonly rules: Rules,
    private readonly chosen: Checksums | RowSelection,
    /** The ids to ask the collection for. Undefined to read it all. */
    private readonly ids: readonly IdKey[] | undefined,
  ) {
    this.topIdFields = new Set(rules.idFields.map((path) => path.split('.')[0]));
    this.byId = new Groups(rules.stored.collection);
    this.byContent = new Groups(rules.stored.collection);
  }

  async *findings(onRows?: CompareOptions['onRows']): AsyncGenerator<Finding[]> {
    const { rules, chosen, byId, byContent } = this;
    const isWanted = (key: string): boolean => chosen instanceof Checksums || chosen.knownAs(key) !== undefined;
    try {
      for await (const batch of bothSides(rules, this.ids)) {
        await this.gather(batch);
        await Promise.all([byId.spillIfFull(), byContent.spillIfFull()]);
        if (!batch.isStored) onRows?.(batch.starts.length);
      }
      for await (const groups of byId.take()) {
        rules.stored.settings.signal?.throwIfAborted();
        const mayBeOwn = this.hasRowsWithoutId && String(rules.idFields) === '_id';
        for (const group of mayBeOwn ? groups.filter(({ rows }) => rows.length === 0) : [])
          for (const each of group.stored.splice(0)) byContent.add(contentKey(each, rules), each, true);
        await byContent.spillIfFull();
        yield groups.flatMap((group) => (isWanted(group.key) ? findingsOf(group, rules) : []));
      }
      for await (const groups of byContent.take()) {
        rules.stored.settings.signal?.throwIfAborted();
        yield groups.flatMap((group) => (isWanted(group.key) ? findingsOf(group, rules) : []));
      }
    } finally {
      await Promise.all([byId.close(), byContent.close()]);
    }
  }

  private async gather({ input, starts: all, isStored }: SideBatch): Promise<void> {
    const { rules, chosen } = this;
    const { idFields, isCollated } = rules;
    const starts = chosen instanceof Checksums ? all.filter((start) => chosen.isSuspect(input, start)) : all;
    const spellings = new Map<number, StoredDocument>();
    if (isCollated && !isStored)
      for await (const { start, stored } of otherSpellings(rules.stored, { input, starts }, idFields))
        spellings.set(start, stored);
    for (const start of starts) {
      const held = { input, start };
      const own = idFields.length > 0 ? idKeyOf(input, start, idFields) : undefined;
      if (own === undefined) {
        this.hasRowsWithoutId ||= !isStored;
        const key = contentKey(held, rules);
        if (chosen instanceof Checksums || chosen.knownAs(key)) this.byContent.add(key, held, isStored);
      } else {
        const key = this.keyFor(held, own, spellings.get(start));
        if (key === undefined) continue;
        const lone = chosen instanceof Checksums ? chosen.loneSide(input, start) : undefined;
        if (!lone) this.byId.add(key, held, isStored);
        // What has come to the other side since the first read is left for a recheck.
        else if (isStored === (lone === 'target')) this.byId.add(key, this.idsOf(held), isStored);
      }
    }
  }

  /** A document of the id fields alone, which spares the disk the rest. The next call overwrites it. */
  private idsOf({ input, start }: DocumentRef): DocumentRef {
    const { draft } = this;
    draft.length = 0;
    draft.beginDocument();
    for (const name of this.topIdFields) {
      const { nameAt, end } = input.field(start, name)!;
      draft.copy(input.bytes, nameAt - 1, end);
    }
    draft.endDocument(0);
    if (this.drafted.bytes.length !== draft.bytes.length) this.drafted = new BsonInput(draft.bytes);
    return { input: this.drafted, start: 0 };
  }

  /** The key that something with an id goes under, which is the target's spelling. Undefined if it is to be left out. */
  private keyFor(held: DocumentRef, own: string, respelt: StoredDocument | undefined): string | undefined {
    const { chosen, rules } = this;
    // A document in another spelling that is no suspect equals another row, with which this one has merged.
    if (chosen instanceof Checksums)
      return !respelt ? own : chosen.isSuspect(respelt.input, respelt.start) ? respelt.key : undefined;
    const known = chosen.knownAs(respelt?.key ?? own);
    if (known !== undefined) return known;
    // Its id decides whether it is one of the rows without an id that are wanted.
    return chosen.hasContentKeys && chosen.knownAs(contentKey(held, rules)) ? own : undefined;
  }
}
