import { Exclude, Expose, plainToInstance, Transform } from 'class-transformer';
import * as rules from 'class-validator';
import fc from 'fast-check';
import { ConfigError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { ModelTransformer } from '../../src/schema/model-transformer.js';
import { ModelValidator } from '../../src/schema/model-validator.js';
import { SEED } from '../support/arbitraries.js';

/** Makes a decorator, which tells `log` of each call of the user's code. */
type Maker = (log: unknown[]) => PropertyDecorator;

const NAMES = ['a', 'b', 'c', '0', 'preset', 'method', 'getter', 'setter', 'inherited'];
const value = fc.constantFrom<unknown>(null, '', 'x', 'Abc', 0, 1, 7.5, true, [], [1, 'x'], ['Abc']);
const rows = fc.array(fc.dictionary(fc.constantFrom(...NAMES, 'other'), value, { noNullPrototype: true }), {
  minLength: 4,
});
const decorations = (makers: Maker[]) =>
  fc.array(fc.tuple(fc.constantFrom(...makers), fc.constantFrom(...NAMES), fc.boolean()), {
    maxLength: 12,
    size: 'max',
  });

function classOf(decorated: [Maker, string, boolean][], log: unknown[]): new () => any {
  class Parent {
    inherited(): void {}
  }
  class Child extends Parent {
    preset = 'default';
    method(): void {}
    get getter(): string {
      return 'got';
    }
    set setter(given: unknown) {
      log.push(['set', given]);
    }
  }
  for (const [make, name, isInherited] of decorated) make(log)((isInherited ? Parent : Child).prototype, name);
  return Child;
}

describe("a model's instance", () => {
  const logging =
    (options?: object, result = (given: unknown): unknown => `${given}!`): Maker =>
    (log) =>
      Transform(({ value, key, obj, type }) => (log.push([value, key, { ...obj }, type]), result(value)), options);
  const makers: Maker[] = [
    logging(),
    logging({}, () => undefined),
    logging({ toClassOnly: true }, (given) => [given]),
    logging({ toPlainOnly: true }),
    logging({ groups: ['admin'] }),
    logging({ since: 2 }),
    () => Expose(),
    () => Expose({ name: 'other' }),
    () => Expose({ name: 'b', toPlainOnly: true }),
    () => Expose({ groups: ['admin'] }),
    () => Exclude(),
    () => Exclude({ toPlainOnly: true }),
  ];

  it('is what plainToInstance makes, by the same calls', () => {
    const property = fc.property(decorations(makers), fc.boolean(), rows, (decorated, excludesAll, rows) => {
      const log: unknown[] = [];
      const Class = classOf(decorated, log);
      if (excludesAll) Exclude()(Class);
      const transformer = new ModelTransformer(Class);
      // Each row twice, since the second takes the steps of the first.
      for (const row of rows.flatMap((row) => [row, row])) {
        const expected = [Object.entries(plainToInstance(Class, row, { exposeDefaultValues: true })), log.splice(0)];
        const instance = transformer.transform(row);
        expect(instance).toBeInstanceOf(Class);
        expect([Object.entries(instance), log.splice(0)]).toStrictEqual(expected);
      }
    });
    fc.assert(property, { seed: SEED, numRuns: 200 });
  });
});

describe("a model's violations", () => {
  const custom =
    (validate: (given: unknown) => any, options?: rules.ValidationOptions): Maker =>
    (log) =>
    (prototype, name) =>
      rules.registerDecorator({
        name: 'custom',
        target: prototype.constructor,
        propertyName: name as string,
        constraints: [3],
        options,
        validator: {
          validate: (given: unknown, parts) => (log.push([given, parts]), validate(given)),
          defaultMessage: (parts) => (log.push(parts), '$target.$property is $value, not $constraint1'),
        },
      });
  const makers: Maker[] = [
    () => rules.IsDefined(),
    () => rules.IsOptional(),
    () => rules.Allow(),
    () => rules.IsInt({ groups: ['admin'] }),
    () => rules.Min(1, { context: { code: 1 } }),
    () => rules.Min(5, { message: ({ value }) => `${value} is small` }),
    () => rules.IsString({ each: true, always: true }),
    () => rules.IsIn(['x', 1], { validateIf: (_, given) => given !== null }),
    () => rules.ValidateNested(),
    (log) => rules.ValidateIf((object, given) => (log.push(given), object.a)),
    custom((given) => given),
    custom((given) => given === 1, { each: true }),
  ];
  const messagesOf = ({ constraints, children }: rules.ValidationError): string =>
    constraints ? Object.values(constraints).join(', ') : messagesOf(children![0]);

  it('are those of validateSync, by the same calls', () => {
    const property = fc.property(decorations(makers), rows, fc.boolean(), (decorated, rows, hasSet) => {
      const log: unknown[] = [];
      const Class = classOf(decorated, log);
      const validator = new ModelValidator(Class);
      for (const { getter, setter, ...row } of rows) {
        const instance = Object.assign(new Class(), row, hasSet && { c: new Set([getter, setter]) });
        const errors = rules.validateSync(instance, { forbidUnknownValues: false });
        const expected = [errors.map((error) => [error.property, messagesOf(error)]), log.splice(0)];
        const found = validator.violations(instance).map(({ properties, message }) => [properties[0], message]);
        expect([found, log.splice(0)]).toStrictEqual(expected);
      }
    });
    fc.assert(property, { seed: SEED, numRuns: 200 });
  });

  it.each([false, true])('cannot wait for a promise, with each: %s', (each) => {
    const Class = classOf([[custom((given) => given === 2 && Promise.resolve(true), { each }), 'a', false]], []);
    const instance = Object.assign(new Class(), { a: each ? [1, 2] : 2 });
    expect(() => new ModelValidator(Class).violations(instance)).toThrow(ConfigError);
  });
});
