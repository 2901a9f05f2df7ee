import type { DataType } from '../../../schema/data-type.js';

/** A type as a file holds it, under the name that a schema has for it. */
export interface StoredType {
  readonly name: string;
  /** A struct's fields, or under `ELEMENT` what an array or a map holds. */
  readonly parts?: ReadonlyMap<string, StoredType>;
}

/** No field can have this name, since a NUL ends a name in BSON. */
export const ELEMENT = '\0';

export function container(name: 'array' | 'map', element: StoredType): StoredType {
  return { name, parts: new Map([[ELEMENT, element]]) };
}

export function partsOf({ shape }: DataType): [name: string, type: DataType][] {
  if (shape.kind === 'struct') return shape.fields.map(({ name, type }) => [name, type]);
  return 'element' in shape ? [[ELEMENT, shape.element]] : [];
}

export function pathTo(parent: string, part: string): string {
  return part === ELEMENT ? `${parent}[]` : parent ? `${parent}.${part}` : part;
}

export function isDecimalText({ shape }: DataType): boolean {
  return shape.kind === 'decimal' && shape.precision === undefined;
}

/** The paths of the columns, at any depth, that pass the test. */
export function pathsWhere(type: DataType, test: (type: DataType) => boolean, path: string = ''): string[] {
  return test(type) ? [path] : partsOf(type).flatMap(([name, part]) => pathsWhere(part, test, pathTo(path, name)));
}

export function storedTypeOf(type: DataType, format: 'parquet' | 'arrow'): StoredType {
  const { kind } = type.shape;
  if (kind === 'any' || isDecimalText(type) || (kind === 'objectId' && format === 'parquet')) return { name: 'string' };
  const parts = new Map(partsOf(type).map(([name, part]) => [name, storedTypeOf(part, format)]));
  return { name: kind === 'decimal' ? String(type) : kind, parts };
}

export interface TypeChange {
  readonly path: string;
  readonly now: string;
  readonly earlier: string;
}

/** Two fields whose names differ only in letter case, which DuckDB and Spark take for one name. */
export interface CaseClash {
  readonly path: string;
  readonly other: string;
}

/** The clashes within each struct of a type, at any depth. */
export function caseClashes(type: DataType, path: string = ''): CaseClash[] {
  const seen = new Map<string, string>();
  return partsOf(type).flatMap(([name, part]) => {
    const own = pathTo(path, name);
    const other = seen.get(name.toLowerCase());
    if (other === undefined) seen.set(name.toLowerCase(), own);
    return [...(other === undefined ? [] : [{ path: own, other }]), ...caseClashes(part, own)];
  });
}

/** The clashes of a struct's fields with those that only an earlier file has. */
export function clashesWithEarlier(names: Iterable<string>, earlier: Iterable<string>, path: string): CaseClash[] {
  const own = new Set(names);
  const folded = new Map([...own].map((name) => [name.toLowerCase(), name]));
  return [...earlier].flatMap((other) => {
    const name = own.has(other) ? undefined : folded.get(other.toLowerCase());
    return name === undefined ? [] : [{ path: pathTo(path, name), other: pathTo(path, other) }];
  });
}

export type Difference = TypeChange | CaseClash;

/** A column that only one side has is no difference: tools read it as null, or leave it out. */
export function differences(now: StoredType, earlier: StoredType, path: string = ''): Difference[] {
  if (now.name !== earlier.name) return [{ path, now: now.name, earlier: earlier.name }];
  const inner = [...(now.parts ?? [])].flatMap(([name, part]) => {
    const other = earlier.parts?.get(name);
    return other ? differences(part, other, pathTo(path, name)) : [];
  });
  return [...clashesWithEarlier(now.parts?.keys() ?? [], earlier.parts?.keys() ?? [], path), ...inner];
}
