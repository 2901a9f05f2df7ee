import { ConfigError } from '../support/errors.js';
import { MAX_DEPTH } from '../support/limits.js';
import { lineAndColumn, quote } from '../support/text.js';
import { DataType, type Field } from './data-type.js';
import { Schema } from './schema.js';
import { mapOf, typeNamed } from './parse-type.js';

const BLANK = /\s+|(?:--|\/\/).*|\/\*[^]*?\*\//y;
const WORD = /[\p{L}\p{M}\p{N}_$]+/uy;
const BACKTICKED = /`[^`]*(?:``[^`]*)*`/y;
const QUOTED = /'[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'|"[^"\\]*(?:\\[^][^"\\]*)*"/y;

/** Reads Spark's DDL, such as "id BIGINT NOT NULL, tags ARRAY<STRING>". */
export function parseDDL(text: string): Schema {
  const parser = new DdlParser(text);
  try {
    return parser.schema();
  } catch (cause) {
    if (!(cause instanceof ConfigError)) throw cause;
    throw new ConfigError(`The schema has an error at ${lineAndColumn(text, parser.errorAt)}: ${cause.message}`);
  }
}

function endOfBlanks(text: string, position: number): number {
  for (BLANK.lastIndex = position; BLANK.test(text);) position = BLANK.lastIndex;
  return position;
}

/** The first character that is neither white space nor part of a comment. */
export function firstSymbolOf(text: string): string {
  return text.charAt(endOfBlanks(text, 0));
}

class DdlParser {
  /** Where an error is reported: the start of the token that is being read. */
  errorAt = 0;
  private position = 0;

  constructor(private readonly text: string) {}

  schema(): Schema {
    const isWrapped = this.take(/struct\s*</iy) !== undefined;
    const schema = isWrapped ? this.structBody(1) : this.fields(1);
    this.take(/;/y);
    if (this.skipBlanks() < this.text.length) this.fail(isWrapped ? 'the end' : 'a comma or the end');
    return schema;
  }

  private fields(depth: number): Schema {
    const fields = new Map<string, Field>();
    do {
      const name =
        this.take(BACKTICKED)?.slice(1, -1).replaceAll('``', '`') ?? this.take(WORD) ?? this.fail("a field's name");
      if (fields.has(name)) throw new ConfigError(`the field ${quote(name)} is named twice. Keep one.`);
      this.take(/:/y);
      const type = this.type(depth);
      const isRequired = this.take(/not\s+null\b/iy) !== undefined;
      if (this.take(/comment\b/iy) && !this.take(QUOTED)) this.fail('a comment in quotes');
      fields.set(name, { name, type: isRequired ? type : type.nullable() });
    } while (this.take(/,/y) && this.skipBlanks() < this.text.length && this.text[this.position] !== '>');
    return new Schema([...fields.values()]);
  }

  private structBody(depth: number): Schema {
    if (this.take(/>/y)) return new Schema([]);
    const schema = this.fields(depth);
    this.expect('>', 'a comma or ">"');
    return schema;
  }

  private type(depth: number): DataType {
    if (depth > MAX_DEPTH)
      throw new ConfigError(`it nests more than ${MAX_DEPTH} levels. Declare the deep part as ANY.`);
    const name = this.take(WORD) ?? this.fail('a type');
    const start = this.errorAt;
    const kind = name.toLowerCase();
    if (kind !== 'struct' && kind !== 'array' && kind !== 'map') {
      const numbers = this.take(/\(\s*\d+\s*(,\s*\d+\s*)?\)/y)?.match(/\d+/g) ?? [];
      this.errorAt = start;
      return typeNamed(name, numbers.map(Number));
    }
    this.expect('<');
    if (kind === 'struct') return this.structBody(depth + 1);
    const key = kind === 'map' ? this.type(depth + 1) : undefined;
    if (key) this.expect(',');
    const element = this.type(depth + 1).nullable();
    this.expect('>');
    this.errorAt = start;
    return key ? mapOf(key, element) : new DataType({ kind: 'array', element });
  }

  private skipBlanks(): number {
    return (this.position = endOfBlanks(this.text, this.position));
  }

  private take(pattern: RegExp): string | undefined {
    this.errorAt = pattern.lastIndex = this.skipBlanks();
    const match = pattern.exec(this.text)?.[0];
    this.position += match?.length ?? 0;
    return match;
  }

  private expect(symbol: '<' | '>' | ',', expected: string = quote(symbol)): void {
    if (!this.take(new RegExp(symbol, 'y'))) this.fail(expected);
  }

  private fail(expected: string): never {
    const found = this.take(WORD) ?? this.take(/[^]/uy);
    throw new ConfigError(
      `expected ${expected}, but found ${found === undefined ? 'the end' : quote(found)}. Fields look like "name STRING, \`odd name\` ARRAY<INT>".`,
    );
  }
}
