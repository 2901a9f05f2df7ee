import { ConfigError } from './errors.js';
import { boolean, number, object, oneOf, text, texts, type Keys, type Spec } from './spec.js';
import { quote, show, suggest } from './text.js';
import { worded, type Wording } from './wording.js';

/** What an option accepts, and the words that finish "must be …". */
export interface Rule {
  readonly expected: string;
  test(value: unknown): boolean;
  /** How a job file writes the value. An option without it is for programs only. */
  readonly spec?: Spec | undefined;
}

export function rule(expected: string, test: (value: unknown) => boolean, spec?: Spec): Rule {
  return { expected, test, spec };
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export const is = {
  text: rule('a text that is not empty', (value) => typeof value === 'string' && value !== '', text),
  texts: (expected: string): Rule =>
    rule(expected, (value) => [value].flat().length > 0 && [value].flat().every(is.text.test), texts),
  anyText: rule('a text', (value) => typeof value === 'string', text),
  boolean: rule('true or false', (value) => typeof value === 'boolean', boolean),
  function: rule('a function', (value) => typeof value === 'function'),
  object: rule('an object', isObject),
  signal: rule('an AbortSignal', (value) => value instanceof AbortSignal),
  anything: rule('anything', () => true),
  integer: (least: number, most: number = 2 ** 31 - 1): Rule =>
    rule(
      most === 2 ** 31 - 1
        ? `a whole number, ${least} or more and below 2^31`
        : `a whole number from ${least} to ${most}`,
      (value) => Number.isInteger(value) && (value as number) >= least && (value as number) <= most,
      number,
    ),
  oneOf: (...choices: readonly unknown[]): Rule =>
    rule(`one of ${choices.map(show).join(', ')}`, (value) => choices.includes(value), oneOf(...choices)),
  objectWith: (expected: string, ...methods: string[]): Rule =>
    rule(expected, (value) => isObject(value) && methods.every((method) => typeof value[method] === 'function')),
};

type Declaration = Rule & { readonly isRequired: boolean };

/** The options that each class declares itself, by its prototype. */
const declarations = new WeakMap<object, Record<string, Declaration>>();

function declarationsOf(prototype: object | null): Record<string, Declaration> {
  return prototype ? { ...declarationsOf(Object.getPrototypeOf(prototype)), ...declarations.get(prototype) } : {};
}

function declaring(declaration: Declaration): PropertyDecorator {
  return (prototype, name) => void declarations.set(prototype, { ...declarations.get(prototype), [name]: declaration });
}

export function Optional(accepts: Rule, spec: Spec | undefined = accepts.spec): PropertyDecorator {
  return declaring({ ...accepts, spec, isRequired: false });
}

export function Mandatory(accepts: Rule, spec: Spec | undefined = accepts.spec): PropertyDecorator {
  return declaring({ ...accepts, spec, isRequired: true });
}

/** The options of a class that a job file can give. */
export function keysOf<T extends object>(Declared: new () => T): { [Name in keyof T]-?: Spec<NonNullable<T[Name]>> } {
  const options = Object.entries(declarationsOf(Declared.prototype));
  return Object.fromEntries(options.flatMap(([name, { spec }]) => (spec ? [[name, spec]] : []))) as never;
}

/** The mapping by which a job file gives the options of a class. */
export function specOf<T extends object>(Declared: new () => T): Spec<Readonly<Partial<T>>> {
  const options = declarationsOf(Declared.prototype);
  const keys: Keys = keysOf(Declared);
  return object(keys, ...Object.keys(keys).filter((name) => options[name].isRequired)) as Spec<never>;
}

/** A program is told which class or call is meant. A job file has none, and is told the line. */
export function ownedBy(owner: string, message: Wording): Wording {
  return (audience) => `${audience.isJob ? '' : `${owner}: `}${worded(message, audience)}`;
}

/** The fact `option` is a dotted path, such as `options.batchSize`. A job file finds the error's line by it. */
export function badOption(owner: string, option: string, fault: Wording): ConfigError {
  return new ConfigError(ownedBy(owner, fault), { facts: { option } });
}

/** Runs the checks of one option, and puts its name in front of the path of what they refuse. */
export function inOption<Result>(option: string, check: () => Result): Result {
  try {
    return check();
  } catch (error) {
    if (error instanceof ConfigError)
      Object.assign(error.facts, { option: [option, error.facts.option ?? []].flat().join('.') });
    throw error;
  }
}

export interface OptionNotes {
  /** Other spellings, each with the option that it stands for. */
  readonly aliases?: Readonly<Record<string, string>>;
  /** Names that users may try here, each with what to do instead. */
  readonly refused?: Readonly<Record<string, string>>;
  /** Names of another form of these options, which a misspelt one may have meant. */
  readonly alsoKnown?: readonly string[];
  /** Options whose value must never be shown. */
  readonly secret?: readonly string[];
}

function lookUp(table: Readonly<Record<string, string>> | undefined, name: string): string | undefined {
  return table && Object.hasOwn(table, name) ? table[name] : undefined;
}

/** Checks what a user passed against a class whose fields declare the names, the defaults and the rules. */
export function parseOptions<T extends object>(
  Declared: new () => T,
  given: unknown,
  owner: string,
  notes: OptionNotes = {},
): T {
  const parsed = new Declared();
  const known = Object.keys(parsed);
  if (given !== undefined && !isObject(given)) {
    const found = notes.secret ? `a ${typeof given}` : show(given);
    throw new ConfigError(`${owner} takes an object, not ${found}. Its keys are: ${known.join(', ')}.`);
  }
  const declared = declarationsOf(Declared.prototype);
  const spellings = new Map<string, string>();
  for (const [spelling, value] of Object.entries(given ?? {})) {
    if (value === undefined) continue;
    const name = lookUp(notes.aliases, spelling) ?? spelling;
    if (!known.includes(name)) {
      throw badOption(owner, name, ({ isJob }) => {
        const choices = [...known.filter((each) => !isJob || declared[each]?.spec), ...(notes.alsoKnown ?? [])];
        return `${quote(name)} is not an option here. ${lookUp(notes.refused, name) ?? suggest(name, choices)}`;
      });
    }
    if (spellings.has(name)) {
      throw badOption(owner, name, `${spellings.get(name)} and ${spelling} are the same option. Keep one of them.`);
    }
    spellings.set(name, spelling);
    Reflect.set(parsed, name, value);
  }
  for (const [name, { expected, test, isRequired }] of Object.entries(declared)) {
    const value: unknown = Reflect.get(parsed, name);
    if (value === undefined ? !isRequired : test(value)) continue;
    if (value === undefined)
      throw badOption(owner, name, ({ isJob }) => `${name} is missing. ${isJob ? 'Give' : 'Pass'} ${expected}.`);
    const found = notes.secret?.includes(name) ? '' : `, not ${show(value)}`;
    throw badOption(owner, name, `${name} must be ${expected}${found}.`);
  }
  return parsed;
}

export function checkArgument(value: unknown, { expected, test }: Rule, owner: string): void {
  if (!test(value)) throw new ConfigError(`${owner} needs ${expected}, not ${show(value)}.`);
}
