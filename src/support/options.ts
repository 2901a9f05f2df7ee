import { registerDecorator, Validator } from './class-validator.js';
import { ConfigError } from './errors.js';
import { quote, show, suggest } from './text.js';

/** What an option accepts, and the words that finish "must be …". */
export interface Rule {
  readonly expected: string;
  test(value: unknown): boolean;
}

export function rule(expected: string, test: (value: unknown) => boolean): Rule {
  return { expected, test };
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export const is = {
  text: rule('a text that is not empty', (value) => typeof value === 'string' && value !== ''),
  anyText: rule('a text', (value) => typeof value === 'string'),
  boolean: rule('true or false', (value) => typeof value === 'boolean'),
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
    ),
  oneOf: (...choices: readonly unknown[]): Rule =>
    rule(`one of ${choices.map(show).join(', ')}`, (value) => choices.includes(value)),
  objectWith: (expected: string, ...methods: string[]): Rule =>
    rule(expected, (value) => isObject(value) && methods.every((method) => typeof value[method] === 'function')),
};

function constraint({ expected, test }: Rule, required: boolean): PropertyDecorator {
  return (prototype, property) =>
    registerDecorator({
      name: 'option',
      target: prototype.constructor,
      propertyName: String(property),
      validator: {
        validate: (value) => (value === undefined ? !required : test(value)),
        defaultMessage: () => expected,
      },
    });
}

export function Optional(accepts: Rule): PropertyDecorator {
  return constraint(accepts, false);
}

export function Mandatory(accepts: Rule): PropertyDecorator {
  return constraint(accepts, true);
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
  const spellings = new Map<string, string>();
  for (const [spelling, value] of Object.entries(given ?? {})) {
    if (value === undefined) continue;
    const name = lookUp(notes.aliases, spelling) ?? spelling;
    if (!known.includes(name)) {
      const remedy = lookUp(notes.refused, name) ?? suggest(name, [...known, ...(notes.alsoKnown ?? [])]);
      throw new ConfigError(`${owner}: ${quote(name)} is not an option here. ${remedy}`);
    }
    if (spellings.has(name)) {
      throw new ConfigError(`${owner}: ${spellings.get(name)} and ${spelling} are the same option. Keep one of them.`);
    }
    spellings.set(name, spelling);
    Reflect.set(parsed, name, value);
  }
  const [fault] = new Validator().validateSync(parsed, { forbidUnknownValues: false });
  if (!fault) return parsed;
  const expected = fault.constraints!.option;
  if (fault.value === undefined) throw new ConfigError(`${owner}: ${fault.property} is missing. Pass ${expected}.`);
  const found = notes.secret?.includes(fault.property) ? '' : `, not ${show(fault.value)}`;
  throw new ConfigError(`${owner}: ${fault.property} must be ${expected}${found}.`);
}

export function checkArgument(value: unknown, { expected, test }: Rule, owner: string): void {
  if (!test(value)) throw new ConfigError(`${owner} needs ${expected}, not ${show(value)}.`);
}
