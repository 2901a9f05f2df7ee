import { ObjectId } from 'mongodb';
import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { BsonOutput, encodeName } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import type { Span } from '../bson/values.js';
import { RefusedRow } from './refused-row.js';

const DOLLAR = 0x24;
const NAMES = Object.fromEntries(
  ['q', 'u', 'upsert', '_id', '0', '$eq', '$literal', '$replaceWith'].map((name) => [name, encodeName(name)]),
);

/** Turns documents into the statements of an update command. */
export class StatementWriter {
  private readonly output: BsonOutput;
  private readonly input: BsonInput;

  constructor(private readonly request: RawDocuments) {
    this.input = request.input;
    this.output = new BsonOutput(request.input.bytes.length + 64 * request.starts.length);
  }

  write(): Uint8Array {
    const { input, output } = this;
    this.request.starts.forEach((start, index) => {
      const fields = input.elements(start);
      const id = fields.find((field) => input.name(field) === '_id');
      if (id?.tag === Tag.Null) {
        throw new RefusedRow(
          index,
          'its _id is null, so it would replace every other such row',
          'Give the row an _id, or write with operationType "insert".',
        );
      }
      const document = { tag: Tag.Document, at: start, end: documentEnd(input, start) };
      const statement = output.beginDocument();
      this.nested(Tag.Document, NAMES.q, () => (id ? this.equals(NAMES._id, id) : this.newId()));
      // A replacement's own "$" names would be taken for operators.
      if (fields.some((field) => input.bytes[field.nameAt] === DOLLAR))
        this.replaceWith(() => this.value(NAMES.$literal, document));
      else this.value(NAMES.u, document);
      output.element(Tag.Boolean, NAMES.upsert);
      output.byte(1);
      output.endDocument(statement);
    });
    return output.written();
  }

  /** A document or a regex is compared as a value, never run as an operator. Other values keep the server's short cut for `_id`. */
  private equals(name: Uint8Array, span: Span): void {
    if (span.tag === Tag.Document || span.tag === Tag.Regex)
      this.nested(Tag.Document, name, () => this.value(NAMES.$eq, span));
    else this.value(name, span);
  }

  /** A row without an `_id` is inserted, in its turn among the others. */
  private newId(): void {
    this.output.element(Tag.ObjectId, NAMES._id);
    this.output.copy(new ObjectId().id);
  }

  private replaceWith(expression: () => void): void {
    this.nested(Tag.Array, NAMES.u, () =>
      this.nested(Tag.Document, NAMES[0], () => this.nested(Tag.Document, NAMES.$replaceWith, expression)),
    );
  }

  private nested(tag: number, name: Uint8Array, writeFields: () => void): void {
    this.output.element(tag, name);
    const start = this.output.beginDocument();
    writeFields();
    this.output.endDocument(start);
  }

  private value(name: Uint8Array, { tag, at, end }: Span): void {
    this.output.element(tag, name);
    this.output.copy(this.input.bytes, at, end);
  }
}
