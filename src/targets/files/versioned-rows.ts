import { RecordBatch } from '../../batch/record-batch.js';
import { decodeRows, encodeRows, pickColumns } from '../../batch/reshape.js';
import type { RawDocuments } from '../../bson/documents.js';
import { documentsWithIds, keysOfDocuments, type IdKey } from '../../bson/ids.js';
import { BooleanVector } from '../../codec/types/boolean.js';
import { LongVector } from '../../codec/types/long.js';
import { StructVector } from '../../codec/types/struct.js';
import type { Vector } from '../../codec/vector.js';
import { Schema } from '../../schema/schema.js';
import { t } from '../../schema/t.js';
import { quote } from '../../support/text.js';
import { cannotFollow } from '../change-rules.js';
import type { Changes } from '../destination.js';
import { canonical, lostInFile, needsCanonicalForm } from './canonical-ids.js';
import type { Format } from './formats/index.js';

const ADDED = [
  { name: '_version', type: t.long() },
  { name: '_deleted', type: t.boolean() },
];
/** A delete has a slot in every column, so a wide schema makes a large batch of few ids. */
const DELETES_PER_BATCH = 16_384;

/** Whether files of this schema hold changes. */
export function hasVersions({ fields }: Schema): boolean {
  return ADDED.every((added) => fields.some(({ name }) => name === added.name));
}

/** A window of a change mark as the rows of a file: each with `_version` and `_deleted`, and a delete with only its id. */
export class VersionedRows {
  readonly schema: Schema;
  deleted = 0;
  /** The source's columns, all optional but `_id`, since a delete has no other. */
  private readonly sparse: Schema;
  private readonly idColumn: number;
  /** Set if ids have to be made canonical. */
  private readonly idSchema: Schema | undefined;

  /** Throws if files of this format cannot follow such rows. */
  constructor(own: Schema, format: Format, target: string) {
    // Most tools that query files ignore the case of a column's name.
    const clash = own.fields.find((field) => ADDED.some(({ name }) => name === field.name.toLowerCase()));
    if (clash) {
      throw cannotFollow(
        target,
        ({ isJob }) =>
          `its files get the columns _version and _deleted, and the schema has a field ${quote(clash.name)}. Leave that out, or rename it with ${isJob ? '' : 'map() or '}a pipeline`,
      );
    }
    const { fields } = own.withoutRescue();
    this.idColumn = fields.findIndex(({ name }) => name === '_id');
    const id = fields[this.idColumn];
    if (!id) throw cannotFollow(target, 'a delete finds its row by _id, and the schema has none. Add it');
    const lost = lostInFile(id.type, format);
    if (lost)
      throw cannotFollow(
        target,
        ({ isJob }) =>
          `${format} does not keep ${lost}, so two ids could become one. Declare _id as ${isJob ? 'ANY' : 't.any()'}`,
      );
    this.idSchema = needsCanonicalForm(id.type, format) ? new Schema([id]) : undefined;
    this.sparse = new Schema(fields.map(({ name, type }) => ({ name, type: name === '_id' ? type : type.optional() })));
    this.schema = new Schema([...this.sparse.fields, ...ADDED]);
  }

  async *batches(changes: Changes, version: bigint): AsyncGenerator<RecordBatch> {
    const written = new Set<IdKey>();
    for await (const batch of changes.batches) {
      const rows = batch.storable();
      let columns = rows.children;
      if (this.idSchema) {
        const ids = this.idsOf(rows, this.idColumn);
        if (changes.mayDelete) for (const key of keysOfDocuments(ids)) written.add(key);
        columns = columns.with(this.idColumn, decodeRows(this.idSchema, ids).children[0]);
      }
      yield this.withVersion(columns, version, false);
    }
    // An id that came back as 1.0 is deleted as 1. Both are canonical by now, and a version must have each id once.
    const deletes = new Set(keysOfDocuments(this.idsOf((await changes.lateDeletes!())!.vector, 0)));
    const ids = [...deletes].filter((id) => !written.has(id));
    this.deleted = ids.length;
    for (let first = 0; first < ids.length; first += DELETES_PER_BATCH) {
      const { children } = decodeRows(this.sparse, documentsWithIds(ids.slice(first, first + DELETES_PER_BATCH)));
      yield this.withVersion(children, version, true);
    }
  }

  private idsOf(rows: StructVector, column: number): RawDocuments {
    const ids = encodeRows(pickColumns(rows, ['_id'], [column]), new Array(rows.length).keys());
    return this.idSchema ? canonical(ids, this.idSchema) : ids;
  }

  private withVersion(columns: readonly Vector[], version: bigint, isDeleted: boolean): RecordBatch {
    const { length } = columns[this.idColumn];
    const slots = { length, gaps: undefined };
    const versions = new LongVector(slots, new Uint8Array(new BigInt64Array(length).fill(version).buffer));
    const flags = new BooleanVector(slots, new Uint8Array(Math.ceil(length / 8)).fill(isDeleted ? 0xff : 0));
    const names = this.schema.fields.map(({ name }) => name);
    const children = [...columns, versions, flags];
    return new RecordBatch(this.schema, new StructVector(slots, names, children));
  }
}
