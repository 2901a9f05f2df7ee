import { ObjectId, UUID } from 'mongodb';
import { BatchDecoder } from '../../batch/batch-decoder.js';
import type { DataFrame } from '../../batch/data-frame.js';
import { idKeysOf } from '../../batch/id-keys.js';
import { RecordBatch } from '../../batch/record-batch.js';
import { takeRows } from '../../batch/reshape.js';
import type { RawDocuments } from '../../bson/documents.js';
import { documentsWithIds, equalForms, filterForIds, groupsOf, keyAt, keysOfDocuments } from '../../bson/ids.js';
import type { IdKey } from '../../bson/ids.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import { changesSince } from '../../changes/changes-since.js';
import { HistoryLost, lostUnderWindow } from '../../changes/history-lost.js';
import { tickBefore } from '../../changes/position.js';
import { Source } from '../../mongodb/source.js';
import { Schema } from '../../schema/schema.js';
import type { ChangeRules } from '../change-rules.js';
import type { CurrentRows, Reread } from '../reread.js';

/** Undefined where a row of the target cannot be traced to its document by `_id`. */
export function rereadOf(frame: DataFrame, { idFields = ['_id'], onDelete }: ChangeRules): Reread | undefined {
  if (!frame.reread || !frame.schema.idType || String(idFields) !== '_id') return undefined;
  return (ids) => new Rereading(frame, ids).run(onDelete !== 'ignore');
}

/** The values other than a string that a schema may have read as this id. */
export function otherOrigins(key: IdKey): IdKey[] {
  const text = key.charCodeAt(0) === Tag.String ? key.slice(5, -1) : '';
  const isUuid = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/.test(text);
  if (!isUuid && !/^[0-9a-f]{24}$/.test(text)) return [];
  const value = serializeValue(isUuid ? new UUID(text) : new ObjectId(text));
  return [keyAt(value.input, value)];
}

class Rereading {
  private readonly batches: RecordBatch[] = [];
  /** The ids for which no document has come yet, in a form that is the same for 1 and 1.0. */
  private readonly open: Set<string>;

  constructor(
    private readonly frame: DataFrame,
    private readonly ids: readonly IdKey[],
  ) {
    this.open = new Set(equalForms(ids));
  }

  async run(mayDelete: boolean): Promise<CurrentRows> {
    const { batches, ids, open } = this;
    await this.read([...ids, ...ids.flatMap(otherOrigins)]);
    // Without a change, a row that the source lacks may be the user's own.
    const changed = mayDelete && open.size > 0 ? await this.changedIds() : [];
    // An event has the id as it is stored, which the first read could only guess.
    await this.read(changed);
    const deletes = this.takeOpen(this.asRead(changed));
    return { batches, deletes: deletes.numRows > 0 ? deletes : undefined };
  }

  private async read(stored: readonly IdKey[]): Promise<void> {
    // The target keeps what it has of a row that a lenient mode drops.
    const onDropped = (documents: RawDocuments): unknown => this.takeOpen(this.asRead(keysOfDocuments(documents)));
    for (const group of groupsOf(stored)) {
      for await (const batch of this.frame.reread!({
        filter: filterForIds(group),
        onDropped,
      })) {
        const wanted = this.takeOpen(batch);
        if (wanted.numRows > 0) this.batches.push(wanted);
      }
    }
  }

  /** The rows whose ids are open, and which now close them. */
  private takeOpen(batch: RecordBatch): RecordBatch {
    const { schema, vector } = batch;
    const rows = equalForms(idKeysOf(batch)).flatMap((form, row) => (this.open.delete(form) ? row : []));
    return rows.length === batch.numRows ? batch : new RecordBatch(schema, takeRows(schema, vector, rows));
  }

  /** Stored ids as the frame has them. */
  private asRead(stored: readonly IdKey[]): RecordBatch {
    const { schema, provenance } = this.frame;
    const idSchema = new Schema([{ name: '_id', type: schema.idType! }]);
    const decoder = new BatchDecoder(idSchema, provenance!.source.collection, 'dropMalformed');
    return decoder.decode(documentsWithIds(stored.filter(Boolean)));
  }

  /** The stored form of the open ids that have changed since the window began. */
  private async changedIds(): Promise<IdKey[]> {
    const facts = this.frame.changes?.window.facts;
    const since = facts?.times?.after ?? facts?.copiedSince;
    if (!facts || !since) return [];
    const source = new Source(facts.source.connection, facts.source.collection, facts.source.settings);
    const found = new Set<IdKey>();
    try {
      // A window may begin among the events of one transaction, which share their time.
      for await (const keys of changesSince(source, { time: tickBefore(since) }))
        for (const key of this.openAmong(keys)) found.add(key);
    } catch (error) {
      throw error instanceof HistoryLost ? lostUnderWindow(error, source.collection) : error;
    }
    return [...found];
  }

  private openAmong(stored: readonly IdKey[]): IdKey[] {
    const forms = equalForms(idKeysOf(this.asRead(stored)));
    if (forms.length === stored.length) return stored.filter((_, i) => this.open.has(forms[i]));
    // Some id does not fit the schema, and has no form.
    const half = stored.length >> 1;
    return half === 0 ? [] : [...this.openAmong(stored.slice(0, half)), ...this.openAmong(stored.slice(half))];
  }
}
