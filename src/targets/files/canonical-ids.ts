import { writeCanonicalNumber } from '../../bson/canonical-numbers.js';
import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import type { DataType } from '../../schema/data-type.js';
import { partsOf } from './advice/column-types.js';
import type { Format } from './formats/index.js';

/** Whether ids that the source holds equal, such as 1 and 1.0, can look different in a file. */
export function needsCanonicalForm({ shape }: DataType, format: Format): boolean {
  if (shape.kind === 'struct') return shape.fields.some(({ type }) => needsCanonicalForm(type, format));
  if (shape.kind === 'decimal') return shape.precision === undefined || format === 'jsonl';
  return 'element' in shape
    ? needsCanonicalForm(shape.element, format)
    : ['any', 'double', 'float'].includes(shape.kind);
}

/** What the format would lose of an id of this type, although the source tells ids apart by it. */
export function lostInFile(type: DataType, format: Format, depth = 0): string | undefined {
  const { kind } = type.shape;
  if (format === 'jsonl') return undefined;
  if (kind === 'binary') return 'the subtype of a binary value';
  const takesNull = type.isNullable || kind === 'any' || kind === 'null';
  if (depth > 0 && type.isOptional && takesNull) return 'the difference between a null and a missing field';
  const losses = partsOf(type).map(([, part]) => lostInFile(part, format, depth + 1));
  return losses.find(Boolean);
}

/** The documents, with one form for all numbers that are equal. Under `t.any()` it has the narrowest type that holds them. */
export function canonical({ input, starts }: RawDocuments, type: DataType): RawDocuments {
  const output = new BsonOutput(input.bytes.length + 1);
  for (const start of starts) writeDocument(output, input, start, type);
  return documentsOfSequence(output.written());
}

function writeDocument(output: BsonOutput, input: BsonInput, at: number, type: DataType): void {
  const { shape } = type;
  const start = output.beginDocument();
  for (const element of input.elements(at)) {
    const field = shape.kind === 'struct' ? shape.fields.find(({ name }) => name === input.name(element)) : undefined;
    const tagAt = output.length;
    output.byte(element.tag);
    output.copy(input.bytes, element.nameAt, element.at);
    const tag = writeValue(output, input, element, field?.type ?? ('element' in shape ? shape.element : type));
    output.bytes[tagAt] = tag;
  }
  output.endDocument(start);
}

/** Gives the tag of what it has written. */
function writeValue(output: BsonOutput, input: BsonInput, span: Span, type: DataType): number {
  const { tag, at, end } = span;
  const numberTag = writeCanonicalNumber(output, input, span, type.shape.kind === 'any');
  if (numberTag !== undefined) return numberTag;
  if (tag === Tag.Document || tag === Tag.Array) writeDocument(output, input, at, type);
  else output.copy(input.bytes, at, end);
  return tag;
}
