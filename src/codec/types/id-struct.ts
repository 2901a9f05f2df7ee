import { documentOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import { Mismatch } from '../../bson/mismatch.js';
import { Tag } from '../../bson/tags.js';
import type { DataType, Field } from '../../schema/data-type.js';
import { shorten } from '../../support/text.js';
import type { Builder } from '../builder.js';
import { StructBuilder } from './struct.js';

/** A struct in an `_id`. Cutting, reordering or filling it would make another id, which another document may have. */
export class IdStructBuilder extends StructBuilder {
  constructor(
    type: DataType,
    private readonly fields: readonly Field[],
    children: readonly Builder[],
  ) {
    super(type, fields, children);
  }

  override decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Document && !this.staysSame(input, at + 4, end - 1))
      throw this.changed(input.elements(at).map((element) => input.name(element)));
    super.decode(input, tag, at, end, index);
  }

  /** The order of a row's properties means nothing, but one that is left out does. */
  protected override store(value: unknown, index: number): boolean {
    const row = documentOf(value);
    const isModel = this.type.shape.kind === 'struct' && this.type.shape.model !== undefined;
    const names = row && !isModel ? Object.keys(row).filter((name) => row[name] !== undefined) : [];
    if (names.some((name) => !this.fields.some((field) => field.name === name))) throw this.changed(names);
    return super.store(value, index);
  }

  private staysSame(input: BsonInput, position: number, limit: number): boolean {
    for (const { name, type } of this.fields) {
      const at = position < limit ? input.nameEnd(position + 1, limit) : undefined;
      if (at !== undefined && input.isNamed({ nameAt: position + 1, at }, name))
        position = input.valueEnd(input.bytes[position], at, limit);
      else if (!type.isOptional) return false;
    }
    return position === limit;
  }

  private changed(names: readonly string[]): Mismatch {
    const listed = (all: readonly string[]): string => `{ ${shorten(all.join(', '))} }`;
    return new Mismatch(
      `${listed(this.fields.map(({ name }) => name))} in that order, since an id is never changed`,
      `a document with the fields ${listed(names)}`,
    );
  }
}
