import { join } from 'node:path';
import { isMap, isSeq, parseDocument, type Node, type YAMLMap, type YAMLSeq } from 'yaml';
import type { DataType, Field } from '../../src/schema/data-type.js';
import { printJson } from '../../src/schema/print.js';
import { withoutComments, withoutFence } from '../../src/support/json.js';
import { isPlainObject } from '../../src/support/objects.js';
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

/** Fields for the struct at a path. The path passes through arrays and maps without naming them. */
export interface Addition {
  readonly path: readonly string[];
  readonly fields: readonly Field[];
}

function structsIn(declared: DataType, found: DataType): [readonly Field[], readonly Field[]] | undefined {
  const [a, b] = [declared.shape, found.shape];
  if (a.kind === 'struct' && b.kind === 'struct') return [a.fields, b.fields];
  return a.kind === b.kind && 'element' in a && 'element' in b ? structsIn(a.element, b.element) : undefined;
}

/** What `found` has inside the structs that are `declared`, and they lack. */
export function nestedAdditions(
  declared: readonly Field[],
  found: readonly Field[],
  outer: readonly string[] = [],
): Addition[] {
  const types = new Map(found.map(({ name, type }) => [name, type]));
  return declared.flatMap(({ name, type }) => {
    const structs = types.has(name) && structsIn(type, types.get(name)!);
    if (!structs) return [];
    const [known, path] = [new Set(structs[0].map((field) => field.name)), [...outer, name]];
    return [
      { path, fields: structs[1].filter((field) => !known.has(field.name)) },
      ...nestedAdditions(...structs, path),
    ];
  });
}

function fieldListOf(type: YAMLMap): YAMLSeq {
  const fields = type.get('fields');
  return isSeq(fields) ? fields : fieldListOf((type.get('elementType') ?? type.get('valueType')) as YAMLMap);
}

/** Schema JSON with more fields, and all else as it was, comments too. JSON is YAML, whose parser tells where each part is. */
export function withFields(text: string, additions: readonly Addition[]): string {
  const bare = withoutComments(withoutFence(text)).replaceAll('\t', ' ');
  const root = parseDocument(bare, { schema: 'failsafe', uniqueKeys: false }).contents as YAMLMap;
  const insertions = additions.flatMap(({ path, fields }): Insertion[] => {
    const list = path.reduce((outer, name) => {
      const field = outer.items.find((item) => isMap(item) && item.get('name') === name) as YAMLMap;
      return fieldListOf(field.get('type') as YAMLMap);
    }, fieldListOf(root));
    const indent = indentAt(text, ((list.items.at(-1) ?? list) as Node).range![0]);
    const items = printJson(fields).fields.map((field) => fieldJson(field, indent));
    return appending(text, bare, list, items, indent);
  });
  return withInsertions(text, insertions);
}
