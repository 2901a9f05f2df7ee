import { MISSING, type Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import { spelling } from '../schema/spelling.js';
import { SchemaMismatchError } from '../support/errors.js';
import { printable, shorten, show } from '../support/text.js';
import type { Audience } from '../support/wording.js';

/** Where a mismatch lies: in a document of a collection, or in a row that the user's code gave, counted from 0. */
export interface RowOrigin {
  readonly source: string;
  readonly id: unknown;
  readonly rowNumber?: number;
  /** Whether a lenient mode is a way out. */
  readonly hasModes?: boolean;
}

/** Whether the remedy is a wider type, and not a modifier. */
function needsOtherType({ found, blame }: Mismatch): boolean {
  return blame === 'type' && found !== MISSING && found !== 'null';
}

function schemaRemedy(mismatch: Mismatch, audience: Audience): string | undefined {
  const { found, blame } = mismatch;
  if (needsOtherType(mismatch)) return `declare the field with a type that fits, such as ${spelling(audience, 'any')}`;
  if (blame === 'unknown')
    return `add the field to the schema, or read with ${spelling(audience, 'rescued')} and unknownFields "warn"`;
  if (blame !== 'type') return blame === 'constraint' ? 'change the constraint' : undefined;
  return `declare the field ${found === MISSING ? `${spelling(audience, 'optional')} or ` : ''}${spelling(audience, 'nullable')}`;
}

/** The BSON types that JSON Schema calls strings. */
const CALLED_STRINGS: Partial<Record<number, string>> = {
  [Tag.ObjectId]: 'objectId',
  [Tag.Date]: 'date',
  [Tag.Decimal]: 'decimal',
  [Tag.Int64]: 'long',
  [Tag.Binary]: 'binData',
};

function jsonSchemaAdvice({ expected, tag = 0 }: Mismatch): string {
  const bsonType = expected === 'string' && CALLED_STRINGS[tag];
  return bsonType
    ? ` In JSON Schema, that type is "bsonType": "${bsonType}". Mongoose prints it with toJSONSchema({ useBsonType: true }), and Zod with .meta({ bsonType: '${bsonType}' }).`
    : '';
}

export function describeMismatch(mismatch: Mismatch, { source, id, rowNumber }: RowOrigin): string {
  const { path, expected, found, blame } = mismatch;
  const noun = rowNumber === undefined ? 'document' : 'row';
  const subject =
    id !== undefined ? `${noun} _id ${show(id)}` : rowNumber === undefined ? 'a document' : `row ${rowNumber}`;
  const fault = path ? `has ${found} at ${shorten(path, 400)}` : `${blame === 'type' ? 'is' : 'has'} ${found}`;
  return `${printable(source)}: ${subject} ${fault}, ${blame === 'constraint' ? 'but' : 'where the schema expects'} ${expected}.`;
}

export function mismatchError(mismatch: Mismatch, origin: RowOrigin): SchemaMismatchError {
  const { path, expected, found } = mismatch;
  const { source, id, rowNumber, hasModes } = origin;
  const reason = path === '_id' && needsOtherType(mismatch) ? 'idMismatch' : undefined;
  // A lenient mode cannot keep a row whose id does not fit.
  const mode = hasModes && !reason && 'read with mode "permissive"';
  const message = (audience: Audience): string => {
    const fix = `Fix the ${rowNumber === undefined ? 'document' : 'row'}`;
    const remedies = [fix, schemaRemedy(mismatch, audience), mode].filter(Boolean);
    const remedy = remedies.length > 1 ? `${remedies.slice(0, -1).join(', ')}, or ${remedies.at(-1)}` : fix;
    return `${describeMismatch(mismatch, origin)} ${remedy}.${rowNumber === undefined ? jsonSchemaAdvice(mismatch) : ''}`;
  };
  return new SchemaMismatchError(message, { reason, source, id, path, expected, found });
}
