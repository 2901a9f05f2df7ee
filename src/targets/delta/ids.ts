import { RecordBatch } from '../../batch/record-batch.js';
import { decodeRows, encodeRows, pickColumns } from '../../batch/reshape.js';
import { StructVector } from '../../codec/types/struct.js';
import { Schema } from '../../schema/schema.js';
import { spelling } from '../../schema/spelling.js';
import { cannotFollow } from '../change-rules.js';
import type { WritePlan } from '../destination.js';
import { canonical, lostInFile, needsCanonicalForm } from '../files/canonical-ids.js';
import { mayHoldText } from '../id-types.js';
import { toStored } from '../lake/stored-rows.js';
import type { OnDelete } from '../options.js';

/** A source's rows as the table stores them. Ids that the source holds equal, such as 1 and 1.0, get the same bytes. */
export function storedRows(batch: RecordBatch, stored: Schema, target: string): RecordBatch {
  const { schema } = batch;
  if (!schema.idType || !needsCanonicalForm(schema.idType, 'parquet')) return toStored(batch, stored, target);
  const rows = batch.storable();
  const names = schema.fields.map(({ name }) => name);
  const column = names.indexOf('_id');
  const idSchema = new Schema([schema.fields[column]]);
  const ids = canonical(encodeRows(pickColumns(rows, ['_id'], [column]), new Array(rows.length).keys()), idSchema);
  const columns = rows.children.with(column, decodeRows(idSchema, ids).children[0]);
  return toStored(new RecordBatch(schema, new StructVector(rows, names, columns)), stored, target);
}

/** Throws for ids by which a table cannot follow its source. */
export function checkFollowedIds({ schema, source }: WritePlan, onDelete: OnDelete, target: string): void {
  if (!schema.idType) throw cannotFollow(target, 'a delete finds its row by _id, and the schema has none. Add it');
  const lost = lostInFile(schema.idType, 'parquet');
  if (lost) {
    throw cannotFollow(
      target,
      (audience) =>
        `the table does not keep ${lost}, so two ids could become one. Declare _id as ${spelling(audience, 'any')}`,
    );
  }
  if (source?.collation && onDelete !== 'delete' && mayHoldText(schema, ['_id'])) {
    throw cannotFollow(
      target,
      `the source's collation holds ids equal that a table holds apart, so under onDelete "${onDelete}" an id that returns in another spelling would get a second row. Write with onDelete "delete"`,
    );
  }
}
