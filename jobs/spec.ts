import type { Flat } from '../src/support/objects.js';

declare const holds: unique symbol;

/** The part of JSON Schema that describes a job file. The same object guides editors, the reading of the file and the compiler. */
export interface Spec<Value = unknown> {
  readonly [holds]?: Value;
  readonly type?: string | readonly string[];
  readonly enum?: readonly (string | boolean)[];
  readonly properties?: Readonly<Record<string, Spec>>;
  readonly additionalProperties?: false;
  readonly required?: readonly string[];
  readonly items?: Spec;
  readonly description?: string;
  /** Its keys are the user's own, and as text it would be parsed into structure. */
  readonly 'x-free'?: true;
}

/** What reading a part of the file gives. */
export type ValueOf<Given> = Given extends Spec<infer Value> ? Value : never;

type Mapping<Properties, Needed extends keyof Properties> = Flat<
  { readonly [Key in Needed]: ValueOf<Properties[Key]> } & {
    readonly [Key in Exclude<keyof Properties, Needed>]?: ValueOf<Properties[Key]>;
  }
>;

export const text: Spec<string> = { type: 'string' };
/** Text is allowed beside numbers and booleans for the sake of `${ENV}`. */
export const number: Spec<number> = { type: ['number', 'string'] };
export const boolean: Spec<boolean> = { type: ['boolean', 'string'] };
export const texts: Spec<string | readonly string[]> = { type: ['string', 'array'], items: text };

export function free(description: string): Spec<object | string> {
  return { description, 'x-free': true };
}

export function oneOf<const Choices extends readonly (string | boolean)[]>(...choices: Choices): Spec<Choices[number]> {
  return { enum: choices };
}

/** The names of a table's entries, as choices. */
export function keyOf<Table extends object>(table: Table): Spec<keyof Table> {
  return { enum: Object.keys(table) };
}

export function list<Item>(items: Spec<Item>): Spec<readonly Item[]> {
  return { type: 'array', items };
}

export function object<Properties extends Record<string, Spec>, Needed extends keyof Properties & string = never>(
  properties: Properties,
  ...required: Needed[]
): Spec<Mapping<Properties, NoInfer<Needed>>> {
  return { type: 'object', properties, required, additionalProperties: false };
}

export function described<Value>(description: string, spec: Spec<Value> = {}): Spec<Value> {
  return { ...spec, description };
}
