import { join } from 'node:path';
import { isMap, parseDocument, type Node, type YAMLMap, type YAMLSeq } from 'yaml';
import type { SchemaJSON } from '../../src/schema/print.js';
import type { Schema } from '../../src/schema/schema.js';
import { withoutComments, withoutFence } from '../../src/support/json.js';
import { isPlainObject, type Fields } from '../../src/support/objects.js';
import { printable } from '../../src/support/text.js';
import type { PlannedFile } from './files.js';
import { appending, indentAt, withInsertions, type Insertion } from './insertions.js';
import type { NewStream } from './streams.js';

/** JSON with each field of a struct on a line of its own. */
function fieldJson(json: unknown, indent: string): string {
  if (Array.isArray(json)) {
    const inner = `${indent}  `;
    return `[${json.map((field) => `\n${inner}${fieldJson(field, inner)}`).join(',')}\n${indent}]`;
  }
  if (!isPlainObject(json)) return printable(JSON.stringify(json));
  const pairs = Object.entries(json).map(([key, value]) => `"${key}": ${fieldJson(value, indent)}`);
  return pairs.length === 0 ? '{}' : `{ ${pairs.join(', ')} }`;
}

export function schemaFilesOf(streams: readonly NewStream[], dir: string): PlannedFile[] {
  return streams.map(({ schemaFile, schema }) => ({
    path: join(dir, schemaFile),
    text: `${fieldJson(schema.toJSON(), '')}\n`,
  }));
}

type FieldJson = SchemaJSON['fields'][number];

function isSame(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

/** Edits schema JSON only where two schemas differ. JSON is YAML, whose parser tells where each part is. */
class SchemaText {
  private readonly bare: string;
  private readonly edits: Insertion[] = [];

  constructor(private readonly text: string) {
    this.bare = withoutComments(withoutFence(text)).replaceAll('\t', ' ');
  }

  grown(from: Schema, to: Schema): string {
    const root = parseDocument(this.bare, { schema: 'failsafe', uniqueKeys: false }).contents as YAMLMap;
    this.fields(root.get('fields') as YAMLSeq, from.toJSON().fields, to.toJSON().fields);
    return withInsertions(this.text, this.edits);
  }

  /** A schema grows at the end of its lists, so the fields that it had keep their places. */
  private fields(list: YAMLSeq, from: readonly FieldJson[], to: readonly FieldJson[]): void {
    from.forEach((field, index) => this.object(list.items[index] as YAMLMap, field, to[index]));
    if (to.length === from.length) return;
    const indent = indentAt(this.text, ((list.items.at(-1) ?? list) as Node).range![0]);
    const items = to.slice(from.length).map((field) => fieldJson(field, indent));
    this.edits.push(...appending(this.text, this.bare, list, items, indent));
  }

  private object(node: YAMLMap, from: Fields, to: Fields): void {
    for (const key of new Set([...Object.keys(from), ...Object.keys(to)])) {
      const [before, after, child] = [from[key], to[key], node.get(key, true) as Node | undefined];
      if (isSame(before, after)) continue;
      if (key === 'fields') this.fields(child as YAMLSeq, before as FieldJson[], after as FieldJson[]);
      else if (key !== 'tidemark' && isMap(child) && isPlainObject(before) && isPlainObject(after))
        this.object(child, before, after);
      else this.set(node, key, after ?? {});
    }
  }

  private set(node: YAMLMap, key: string, value: unknown): void {
    const old = node.get(key, true) as Node | undefined;
    const last = node.items.at(-1)?.value as Node | undefined;
    const at = old?.range![0] ?? last?.range![1] ?? node.range![0] + 1;
    const json = fieldJson(value, indentAt(this.text, at));
    this.edits.push(
      old ? { at, until: old.range![1], text: json } : { at, text: `${last ? ',' : ''} "${key}": ${json}` },
    );
  }
}

/** The text of `from`, changed into that of `to`, which has grown out of it. All else stays as it was, comments too. */
export function grownText(text: string, from: Schema, to: Schema): string {
  return new SchemaText(text).grown(from, to);
}
