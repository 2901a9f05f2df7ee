import { Decimal128, ObjectId, UUID } from 'mongodb';
import { idOf } from '../../../bson/documents.js';
import { fromReversibleJson } from '../../../bson/from-json.js';
import { documentsWithIds, keyAt, type IdKey } from '../../../bson/ids.js';
import type { BsonInput } from '../../../bson/input.js';
import { BsonOutput, encodeName } from '../../../bson/output.js';
import { serializeValue } from '../../../bson/serialize.js';
import { Tag } from '../../../bson/tags.js';
import type { Span } from '../../../bson/values.js';
import type { DataType } from '../../../schema/data-type.js';
import type { RowName } from '../../comparison.js';
import { lostInFile } from '../../files/canonical-ids.js';
import type { StoredField } from '../../lake/stored-schema.js';

/** Turns the ids of a table back into those of a frame. */
export class SourceIds {
  /** Whether the table keeps all that tells the frame's ids apart. */
  private readonly isReversible: boolean;

  constructor(
    private readonly own: DataType,
    private readonly stored: DataType,
  ) {
    this.isReversible = lostInFile(own, 'parquet') === undefined;
  }

  /** A row's key is its id as the table has it. */
  nameOf(key: IdKey): RowName {
    const idKey = this.isReversible ? this.reversed(key) : undefined;
    return { key, idKey, id: idOf(documentsWithIds([idKey ?? key]).input, 0) };
  }

  private reversed(key: IdKey): IdKey | undefined {
    const { input } = documentsWithIds([key]);
    const output = new BsonOutput(2 * key.length);
    try {
      const tag = writeValue(output, input, input.field(0, '_id')!, this.own, this.stored);
      return keyAt(output.toInput(), { tag, at: 0, end: output.length });
    } catch {
      // Another engine has written a text that is no value of the type.
      return undefined;
    }
  }
}

function parse(text: string, { shape }: DataType): unknown {
  if (shape.kind === 'objectId') return ObjectId.createFromHexString(text);
  if (shape.kind === 'uuid') return new UUID(text);
  return shape.kind === 'any' ? fromReversibleJson(text) : Decimal128.fromString(text);
}

/** Gives the tag of what it has written. */
function writeValue(output: BsonOutput, input: BsonInput, span: Span, own: DataType, stored: DataType): number {
  const { tag, at, end } = span;
  if (tag === Tag.String && own.shape.kind !== 'string') {
    const value = serializeValue(parse(input.bytes.toString('utf8', at + 4, end - 1), own));
    output.copy(value.input.bytes, value.at, value.end);
    return value.tag;
  }
  if (tag !== Tag.Document && tag !== Tag.Array) {
    output.copy(input.bytes, at, end);
    return tag;
  }
  const start = output.beginDocument();
  for (const [name, part, ownPart, storedPart] of partsOf(input, at, own, stored)) {
    const tagAt = output.element(Tag.Null, encodeName(name));
    const partTag = writeValue(output, input, part, ownPart, storedPart);
    output.bytes[tagAt] = partTag;
  }
  output.endDocument(start);
  return tag;
}

type Part = [name: string, value: Span, own: DataType, stored: DataType];

/** In the frame's order. A null stands for a field that is optional. */
function partsOf(input: BsonInput, at: number, { shape: own }: DataType, { shape: stored }: DataType): Part[] {
  const values = input.elements(at);
  if ('element' in own && 'element' in stored)
    return values.map((value) => [input.name(value), value, own.element, stored.element]);
  if (own.kind !== 'struct' || stored.kind !== 'struct') throw new TypeError('the id has another type');
  return own.fields.flatMap(({ name, type }): Part[] => {
    const column = stored.fields.findIndex((each: StoredField) => (each.field ?? each.name) === name);
    const value = values[column];
    return value.tag === Tag.Null && type.isOptional ? [] : [[name, value, type, stored.fields[column].type]];
  });
}
