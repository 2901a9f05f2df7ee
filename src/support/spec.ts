import type { Flat } from './objects.js';

declare const holds: unique symbol;

/** The part of JSON Schema that describes a job file. The same object guides editors, the reading of the file and the compiler. */
export interface Spec<Value = unknown> {
  readonly [holds]?: Value;
  readonly type?: string | readonly string[];
  readonly enum?: readonly unknown[];
  readonly properties?: Keys;
  readonly additionalProperties?: false;
  readonly required?: readonly string[];
  readonly items?: Spec;
  readonly description?: string;
  /** Its keys are the user's own, as in a filter. A text in its place is parsed. */
  readonly 'x-free'?: true;
}

/** What reading a part of the file gives. */
export type ValueOf<Given> = Given extends Spec<infer Value> ? Value : never;

/** The keys of a mapping. */
export type Keys = Readonly<Record<string, Spec>>;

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

export function oneOf<const Choices extends readonly unknown[]>(...choices: Choices): Spec<Choices[number]> {
  return { enum: choices };
}

/** The names of a table's entries, as choices. */
export function keyOf<Table extends object>(table: Table): Spec<keyof Table> {
  return { enum: Object.keys(table) };
}

export function list<Item>(items: Spec<Item>): Spec<readonly Item[]> {
  return { type: 'array', items };
}

export function object<Properties extends Keys, Needed extends keyof Properties & string = never>(
  properties: Properties,
  ...required: Needed[]
): Spec<Mapping<Properties, NoInfer<Needed>>> {
  return { type: 'object', properties, required, additionalProperties: false };
}

/** All keys of several mappings. A key that they share takes the choices and the inner keys of each. */
export function unionOf(mappings: readonly Keys[]): Keys {
  const union: Record<string, Spec> = {};
  for (const [key, spec] of mappings.flatMap((keys) => Object.entries(keys))) {
    const { enum: choices, properties } = union[key] ?? {};
    union[key] = {
      ...spec,
      ...(choices && spec.enum && { enum: [...new Set([...choices, ...spec.enum])] }),
      ...(properties && spec.properties && { properties: unionOf([properties, spec.properties]) }),
    };
  }
  return union;
}

export function described<Value>(description: string, spec: Spec<Value> = {}): Spec<Value> {
  return { ...spec, description };
}
