import { ConfigError, parseSchema, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { range } from '../support/reading.js';

const Rich = t.struct({
  _id: t.objectId(),
  "odd `name`\u001b'": t.array(t.map(t.uuid().nullable())).optional(),
  ['__proto__']: t.decimal().nullable().optional(),
  inner: t.struct({ day: t.day().coerce(), text: t.string(), price: t.decimal(9, 2).nullable(), rest: t.any() }),
});

describe('schema text', () => {
  it('reads DDL as people type it', () => {
    const text =
      "\ufeff-- orders\r\nid BigInt not null COMMENT 'it''s',\r\n  `a``b` array< struct<x: decimal(5, 2), y date> >, /* more */ m MAP<string,tinyint>,\r\n";
    const inner = t.struct({ x: t.decimal(5, 2).nullable(), y: t.day().nullable() });
    const expected = t.struct({
      id: t.long(),
      'a`b': t.array(inner.nullable()).nullable(),
      m: t.map(t.byte().nullable()).nullable(),
    });
    for (const given of [text, Buffer.from(text, 'utf16le')])
      expect(parseSchema(given).toTypeScript()).toBe(expected.toTypeScript());
    expect(parseSchema('struct<s:string>').toTypeScript()).toBe('t.struct({\n  s: t.string().coerce().nullable(),\n})');
  });

  it('round-trips through JSON and TypeScript', () => {
    const printed = Rich.toTypeScript();
    expect(parseSchema(`\ufeff${JSON.stringify(Rich, null, 2)}`).toTypeScript()).toBe(printed);
    expect(new Function('t', `return ${printed}`)(t).toJSON()).toEqual(Rich.toJSON());
    expect(printed).not.toContain('\u001b');
  });

  const FIELD = '{"name": "a//b,]", "type": "long", "nullable": false}';
  const JSON_TEXT = `{"type": "struct", "fields": [${FIELD}]}`;

  it.each([
    `{"type": "struct", "fields": [${FIELD},\n], /* end */ }`,
    `// "orders\n/* {of} 2024 */\n${JSON_TEXT} // done`,
    `\n\`\`\`json\r\n${JSON_TEXT}\r\n\`\`\`\r\n`,
    '```sql\n`a//b,]` BIGINT NOT NULL\n```',
    '// orders\n`a//b,]` BIGINT NOT NULL, // the only one',
  ])('takes comments, trailing commas and a Markdown fence: %j', (text) => {
    expect(parseSchema(text).toJSON()).toEqual(t.struct({ 'a//b,]': t.long() }).toJSON());
  });

  it("prints DDL in Spark's own types", () => {
    expect(Rich.toDDL()).toBe(
      "_id STRING NOT NULL, `odd ``name``\u001b'` ARRAY<MAP<STRING, BINARY>>, __proto__ DECIMAL(38,18), " +
        'inner STRUCT<day: DATE NOT NULL, text: STRING NOT NULL, price: DECIMAL(9,2), rest: STRING NOT NULL> NOT NULL',
    );
    expect(parseSchema(Rich.toDDL()).toDDL()).toBe(Rich.toDDL());
  });

  it.each([
    ['a int,\r\n  b strng', /line 2, column 5.*Did you mean "string"/],
    ['a int b int', /line 1, column 7: expected a comma or the end, but found "b"/],
    ['a array<int', /expected ">", but found the end/],
    ['', /expected a field's name/],
    ['a int, a int', /column 8.*named twice/],
    ['a map<int, int>', /keys of the type integer/],
    ['a TIMESTAMP_NTZ', /timestamp_ntz/],
    ['```json\n// note\n{"type": struct}\n```', /not valid JSON.*line 3, column 10/],
    ['```json\n{"type": "struct", "fields": []}\n```\nEnjoy!', /Markdown fence/],
    ['{"type": "struct", "fields": [,]}', /unexpected ","/],
    ['{"type": "struct", "fields": [{"type": "long"}]}', /name is missing/],
    ['a interval day to second', /interval types/],
    ['{"type": "struct",\n "fields": [}', /line 2, column 13/],
    ['{"type": "struct", "fields": [{"name": "a", "type": "interval day"}]}', /field "a": interval types/],
    ['{"type": "struct", "fields": [{"name": "a", "type": "long", "nulable": true}]}', /Did you mean "nullable"/],
    [`a ${'array<'.repeat(5000)}`, /200 levels/],
    [
      range(10_001)
        .map((i) => `f${i} int`)
        .join(),
      /10,000 fields/,
    ],
    [' '.repeat(2 ** 20 + 1), /1 MiB/],
  ])('refuses text %#', (text, message) => {
    expect(() => parseSchema(text)).toThrow(ConfigError);
    expect(() => parseSchema(text)).toThrow(message);
  });

  it('obeys or refuses a type that was edited beside its metadata', () => {
    const edited = (type: any, from: string, to: string) => () =>
      String(parseSchema(JSON.stringify(t.struct({ a: type })).replace(`"${from}"`, `"${to}"`)).fields[0].type);
    expect(edited(t.decimal(), 'decimal(38,18)', 'decimal(18,2)')()).toBe(String(t.decimal(18, 2)));
    expect(edited(t.array(t.decimal()), 'decimal(38,18)', 'double')()).toBe(String(t.array(t.double())));
    expect(edited(t.decimal(), 'decimal(38,18)', 'DECIMAL(38, 18)')()).toBe(String(t.decimal()));
    expect(edited(t.any(), 'string', 'integer')).toThrow(/a.*"integer".*metadata is "any". Remove/);
    expect(edited(t.uuid(), 'binary', 'string')).toThrow(/write "binary"/);
  });

  it('holds t to the same limits', () => {
    expect(() => range(201).reduce<any>((type) => t.array(type), t.string())).toThrow('200 levels');
    expect(() => range(14).reduce<any>((type) => t.struct({ a: type, b: type }), t.string())).toThrow('10,000 fields');
  });
});
