import { ObjectId } from 'mongodb';
import { documentEnd, spanAt, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput, Element } from '../../bson/input.js';
import { BsonOutput, encodeName } from '../../bson/output.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import { hasManyForms, keyOfDocument } from '../../bson/ids.js';
import { isPlainName } from '../../mongodb/paths.js';
import { printable } from '../../support/text.js';
import { RefusedRow } from './refused-row.js';

/** How rows find their documents, and what they do to them. */
export interface Matching {
  readonly operation: 'replace' | 'update';
  readonly upsert: boolean;
  readonly idFields: readonly string[];
  /** False for the default `_id`, which a row may lack. */
  readonly areNamed: boolean;
  /**
   * Set where each row is the whole state of a source document. Its `_id` is then that document's, in the same form and
   * even if null, and an update unsets those of these fields that the row lacks.
   */
  readonly mirrored?: readonly string[];
  /** Whether a document is to take its row's form of the id, as 1.0 for 1. */
  readonly idsVary?: boolean;
}

/** A value that a row's document is known to have, and that its statement asks for beside the id. */
export interface ShardKeyValue {
  readonly path: string;
  readonly input: BsonInput;
  readonly span: Span;
}

export function isById({ idFields }: Matching): boolean {
  return idFields.length === 1 && idFields[0] === '_id';
}

/** The values of a row's id fields. Throws for one that would match documents of other rows. */
export function idSpansOf(input: BsonInput, start: number, matching: Matching): (Span | undefined)[] {
  const { idFields, areNamed, mirrored } = matching;
  return idFields.map((path) => {
    const span = spanAt(input, start, path.split('.'));
    const isNull = (span?.tag === Tag.Null && !mirrored) || span?.tag === Tag.Undefined;
    if (span ? !isNull : !areNamed) return span;
    const remedy = 'Give each row a value there, filter such rows out, or write with operationType "insert".';
    const fault = `its ${printable(path)} is ${span ? 'null' : 'missing'}, so it would stand for every other such row`;
    throw new RefusedRow(start, fault, remedy);
  });
}

/** Throws as `idSpansOf` does, for rows that are matched by `_id`. */
export function checkIds({ input, starts }: RawDocuments, matching: Matching): void {
  for (let row = 0; row < starts.length; row++) {
    const tag = input.field(starts[row], '_id')?.tag;
    if (tag === undefined || tag === Tag.Null || tag === Tag.Undefined) idSpansOf(input, starts[row], matching);
  }
}

export function isZeroTimestamp({ view }: BsonInput, tag: number, at: number): boolean {
  return tag === Tag.Timestamp && view.getBigInt64(at, true) === 0n;
}

/** `$unset` would take a dot for a path, so each odd name has a stage of its own. */
function unsetStages(fields: readonly string[]): ReturnType<typeof serializeValue>[] {
  const plain = fields.filter(isPlainName);
  const odd = fields
    .filter((name) => !isPlainName(name))
    .map((name) => ({ $replaceWith: { $unsetField: { field: { $literal: name }, input: '$$ROOT' } } }));
  return [...(plain.length > 0 ? [{ $unset: plain }] : []), ...odd].map(serializeValue);
}

const names = new Map<string, Uint8Array>();
const DOLLAR = 0x24;

/** Turns documents into the statements of an update command. */
export class StatementWriter {
  private readonly output: BsonOutput;
  private readonly input: BsonInput;

  constructor(
    private readonly request: RawDocuments,
    private readonly matching: Matching,
    private readonly shardKeys?: ReadonlyMap<number, readonly ShardKeyValue[]>,
  ) {
    this.input = request.input;
    this.output = new BsonOutput(request.input.bytes.length + 64 * request.starts.length);
  }

  write(): Uint8Array {
    const { input, output, matching } = this;
    for (const start of this.request.starts) {
      const ids = idSpansOf(input, start, matching);
      const statement = output.beginDocument();
      this.document('q', () => {
        ids.forEach((span, i) => (span ? this.equals(matching.idFields[i], span) : this.newId()));
        this.shardKeys?.get(start)?.forEach((part) => this.equals(part.path, part.span, part.input));
      });
      const row = { tag: Tag.Document, at: start, end: documentEnd(input, start) };
      if (matching.operation === 'replace') this.replacement(row);
      else this.update(row);
      this.element(Tag.Boolean, 'upsert');
      output.byte(matching.upsert || !ids[0] ? 1 : 0);
      output.endDocument(statement);
    }
    return output.written();
  }

  private replacement(row: Span): void {
    const fields = this.input.elements(row.at);
    // A replacement's own "$" names would be taken for operators, its timestamps of zero would become the present
    // time, and a document's _id cannot change.
    const needsPipeline = fields.some(
      (field) =>
        this.input.bytes[field.nameAt] === DOLLAR ||
        isZeroTimestamp(this.input, field.tag, field.at) ||
        (!isById(this.matching) && this.isId(field)),
    );
    if (needsPipeline) this.merge(row, false);
    else this.value('u', row);
  }

  private update(row: Span): void {
    const fields = this.input.elements(row.at);
    const present = fields.map((field) => this.input.name(field));
    const lacking = this.lackedBy(present);
    // $set may not turn an _id of 1 into 1.0, and a pipeline may.
    const mayRetype = this.matching.idsVary && hasManyForms(keyOfDocument(this.input, row.at));
    if (mayRetype || !present.every(isPlainName) || !lacking.every(isPlainName)) return this.merge(row, true, lacking);
    const copyAll = (chosen: Element[]): void =>
      chosen.forEach(({ nameAt, end }) => this.output.copy(this.input.bytes, nameAt - 1, end));
    this.document('u', () => {
      this.document('$set', () => copyAll(fields.filter((field) => !this.isId(field))));
      if (lacking.length > 0) this.document('$unset', () => lacking.forEach((name) => this.text(name, '')));
      if (!isById(this.matching))
        this.document('$setOnInsert', () => copyAll(fields.filter((field) => this.isId(field))));
    });
  }

  private lackedBy(present: readonly string[]): string[] {
    if (!this.matching.mirrored) return [];
    const known = new Set(present);
    return this.matching.mirrored.filter((name) => !known.has(name));
  }

  /** `[{ $replaceWith: { $mergeObjects: ['$$ROOT'?, { $literal: row }, { _id: '$_id' }] } }]`, which takes any names as data. */
  private merge(row: Span, keepsOtherFields: boolean, unset: readonly string[] = []): void {
    const parts = (): void => {
      if (keepsOtherFields) this.text('0', '$$ROOT');
      this.document(keepsOtherFields ? '1' : '0', () => this.value('$literal', row));
      if (!this.matching.mirrored) this.document(keepsOtherFields ? '2' : '1', () => this.text('_id', '$_id'));
    };
    const stages = (): void => {
      this.document('0', () => this.document('$replaceWith', () => this.document('$mergeObjects', parts, Tag.Array)));
      unsetStages(unset).forEach((stage, i) => this.value(String(i + 1), stage, stage.input));
    };
    this.document('u', stages, Tag.Array);
  }

  /** A document or a regex is compared as a value, never run as an operator. Other values keep the server's short cut for `_id`. */
  private equals(path: string, span: Span, input: BsonInput = this.input): void {
    if (span.tag === Tag.Document || span.tag === Tag.Regex) this.document(path, () => this.value('$eq', span, input));
    else this.value(path, span, input);
  }

  /** A row without an `_id` is inserted, in its turn among the others. */
  private newId(): void {
    this.element(Tag.ObjectId, '_id');
    this.output.copy(new ObjectId().id);
  }

  private isId(field: Element): boolean {
    return this.input.isNamed(field, '_id');
  }

  private element(tag: number, name: string): void {
    if (!names.has(name)) names.set(name, encodeName(name));
    this.output.element(tag, names.get(name)!);
  }

  private document(name: string, writeFields: () => void, tag: number = Tag.Document): void {
    this.element(tag, name);
    const start = this.output.beginDocument();
    writeFields();
    this.output.endDocument(start);
  }

  private text(name: string, text: string): void {
    this.element(Tag.String, name);
    this.output.string(Buffer.from(text));
  }

  private value(name: string, { tag, at, end }: Span, input: BsonInput = this.input): void {
    this.element(tag, name);
    this.output.copy(input.bytes, at, end);
  }
}
