import type { Binary, Decimal128, ObjectId } from 'mongodb';
import type { ColumnName } from './record-batch.js';

/** A value that a path does not go into. */
type Leaf = string | number | bigint | boolean | null | undefined | Date | ObjectId | Decimal128 | Binary;

/** Below ten levels any path is accepted, which also ends a model that holds itself. */
type PathsIn<Value, Depth extends unknown[] = []> = unknown extends Value
  ? string
  : Value extends Leaf
    ? never
    : Depth['length'] extends 10
      ? string
      : Value extends readonly (infer Item)[]
        ? PathsIn<Item, [...Depth, 0]>
        : string extends keyof Value
          ? string
          : { [Name in ColumnName<Value>]: Name | `${Name}.${PathsIn<Value[Name], [...Depth, 0]>}` }[ColumnName<Value>];

/** A dotted path to a field of a row. It goes through arrays, and `**` stands for any depth. */
export type FieldPath<Row> = (PathsIn<Row> & string) | `**.${string}` | `${ColumnName<Row>}.${string}**.${string}`;

/** What is left of the paths inside the field `Name`. The empty text stands for the field itself. */
type Inside<Path, Name> = Path extends `**.${infer Rest}`
  ? Path | Inside<Rest, Name>
  : Name extends Path | `${Path & string}.${string}`
    ? ''
    : Path extends `${Name & string}.${infer Rest}`
      ? Rest
      : never;

/** A map whose keys a path tells apart holds values of any type. */
type MapValue<Value, Path, Usual> = [Exclude<Path, `**.${string}`>] extends [never]
  ? Usual
  : Value extends string | null
    ? Value
    : unknown;

/** A row without the fields at these paths. */
export type Dropped<Value, Path> = [Path] extends [never]
  ? Value
  : unknown extends Value
    ? Value
    : Value extends Leaf
      ? Value
      : Value extends readonly (infer Item)[]
        ? Dropped<Item, Path>[]
        : string extends keyof Value
          ? Record<
              string,
              MapValue<
                Value[keyof Value],
                Extract<Path, `${string}.${string}`>,
                Dropped<Value[keyof Value], Extract<Path, `**.${string}`>>
              >
            >
          : {
              [
                Name in keyof Value as Name extends ColumnName<Value>
                  ? '' extends Inside<Path, Name>
                    ? never
                    : Name
                  : never
              ]: Dropped<Value[Name], Inside<Path, Name>>;
            } & {};

type Hash<Value> = unknown extends Value
  ? Value
  : Value extends null | undefined
    ? Value
    : Value extends readonly (infer Item)[]
      ? Hash<Item>[]
      : string;

/** A row with hashes at these paths. */
export type Hashed<Value, Path> = [Path] extends [never]
  ? Value
  : '' extends Path
    ? Hash<Value>
    : unknown extends Value
      ? Value
      : Value extends Leaf
        ? Value
        : Value extends readonly (infer Item)[]
          ? Hashed<Item, Path>[]
          : string extends keyof Value
            ? Record<string, MapValue<Value[keyof Value], Path, Hashed<Value[keyof Value], Path>>>
            : {
                [Name in keyof Value as Name extends ColumnName<Value> ? Name : never]: Hashed<
                  Value[Name],
                  Inside<Path, Name>
                >;
              } & {};

/** A row whose fields have these new names. */
export type Renamed<Row, NewNames> = unknown extends Row
  ? Row
  : {
      [Name in keyof Row as Name extends keyof NewNames ? NewNames[Name] & string : Name & ColumnName<Row>]: Row[Name];
    } & {};
