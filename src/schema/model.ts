import { createRequire } from 'node:module';
import type { MetadataStorage, ValidationError } from 'class-validator';
import { bsonClassOf } from '../bson/adopt.js';
import { getMetadataStorage, ValidationExecutor, Validator } from '../support/class-validator.js';
import { ConfigError } from '../support/errors.js';
import { setField, type Fields } from '../support/objects.js';
import type { Field } from './data-type.js';

export type ModelClass<Instance extends object = object> = new () => Instance;

/** A constraint that an instance breaks, and the properties that lead to it. */
export interface Violation {
  readonly properties: readonly string[];
  readonly value: unknown;
  readonly message: string;
}

/** The parts of class-transformer that its entry point does not export. */
interface TransformerMetadata {
  findTransformMetadatas(target: object, property: string, direction: number): unknown[];
  findTypeMetadata(target: object, property: string): unknown;
  findExposeMetadata(
    target: object,
    property: string,
  ): { options?: { name?: string; toPlainOnly?: boolean } } | undefined;
  getExposedProperties(target: object, direction: number): string[];
  getExcludedProperties(target: object, direction: number): string[];
  getStrategy(target: object): string;
}

interface Executor {
  transform(
    source: unknown,
    value: unknown,
    type?: unknown,
    arrayType?: unknown,
    isMap?: boolean,
    level?: number,
  ): unknown;
}

const PLAIN_TO_CLASS = 0;
const load = createRequire(import.meta.url);

function transformerMetadata(): TransformerMetadata {
  return load('class-transformer/cjs/storage.js').defaultMetadataStorage;
}

/** `plainToInstance`, without its copying of values that are final already, which fails for the `bson` classes. */
function makeExecutor(): Executor {
  const Base: new (direction: number, options: object) => Executor = load(
    'class-transformer/cjs/TransformOperationExecutor.js',
  ).TransformOperationExecutor;
  const { defaultOptions } = load('class-transformer/cjs/constants/default-options.constant.js');
  return new (class extends Base {
    override transform(...parts: Parameters<Executor['transform']>): unknown {
      const [, value, type] = parts;
      const isFinal = !type || (typeof type === 'function' && value instanceof type);
      const isPrimitiveWanted = type === String || type === Number;
      return isFinal || (bsonClassOf(value) && !isPrimitiveWanted) ? value : super.transform(...parts);
    }
  })(PLAIN_TO_CLASS, { ...defaultOptions, exposeDefaultValues: true });
}

/** class-validator gathers a class's constraints anew for each instance, by walking every class that it knows. */
function cachingMetadata(): MetadataStorage {
  const storage = getMetadataStorage();
  const cache = new WeakMap<object, unknown>();
  const cached = (key: object, make: () => unknown): unknown => cache.get(key) ?? cache.set(key, make()).get(key);
  return Object.assign(Object.create(storage), {
    getTargetValidationMetadatas: (Class: ModelClass) =>
      cached(Class, () => storage.getTargetValidationMetadatas(Class, '', false, false)),
    groupByPropertyName: (constraints: never[]) => cached(constraints, () => storage.groupByPropertyName(constraints)),
  });
}

/** The field that a property is read from, which `@Expose({ name })` can change. */
export function storedName(Class: ModelClass, property: string): string {
  const options = transformerMetadata().findExposeMetadata(Class, property)?.options;
  return (!options?.toPlainOnly && options?.name) || property;
}

/** How a class's instances are made from rows, and checked. */
export class Model {
  readonly transforms: boolean;
  readonly isConstrained: boolean;
  private readonly validator = new Validator();
  private readonly metadata = cachingMetadata();
  private executor: Executor | undefined;

  constructor(
    readonly Class: ModelClass,
    private readonly fields: readonly Field[],
  ) {
    const metadata = transformerMetadata();
    this.transforms =
      metadata.getStrategy(Class) === 'excludeAll' ||
      metadata.getExposedProperties(Class, PLAIN_TO_CLASS).length +
        metadata.getExcludedProperties(Class, PLAIN_TO_CLASS).length >
        0 ||
      fields.some(
        ({ name, property = name }) =>
          metadata.findTypeMetadata(Class, property) ||
          metadata.findTransformMetadatas(Class, property, PLAIN_TO_CLASS).length > 0,
      );

    const storage = getMetadataStorage();
    const constraints = storage.getTargetValidationMetadatas(Class, '', false, false);
    this.isConstrained = constraints.length > 0;
    const waiting = constraints.find(({ constraintCls }) =>
      storage.getTargetValidatorConstraints(constraintCls).some((constraint) => constraint.async),
    );
    if (waiting) throw cannotWait(`${Class.name}.${waiting.propertyName}`);
  }

  create(row: Fields): Fields {
    const instance = new this.Class() as Fields;
    for (const { name, property = name } of this.fields)
      if (Object.hasOwn(row, name)) setField(instance, property, row[name]);
    return instance;
  }

  transform(row: Fields): Fields {
    return (this.executor ??= makeExecutor()).transform(undefined, row, this.Class) as Fields;
  }

  violations(instance: Fields): Violation[] {
    // As validateSync does, but that would pass over a constraint that gives a promise.
    const executor = new ValidationExecutor(this.validator, { forbidUnknownValues: false });
    Reflect.set(executor, 'metadataStorage', this.metadata);
    const errors: ValidationError[] = [];
    executor.execute(instance, undefined!, errors);
    if (executor.awaitingPromises.length > 0) throw cannotWait(this.Class.name);
    return executor.stripEmptyErrors(errors).map((error) => {
      const properties = [error.property];
      while (!error.constraints && error.children?.length) properties.push((error = error.children[0]).property);
      return { properties, value: error.value, message: Object.values(error.constraints ?? {}).join(', ') };
    });
  }
}

function cannotWait(subject: string): ConfigError {
  return new ConfigError(
    `${subject} has an asynchronous constraint, which a read cannot wait for. Check it in df.filter() instead.`,
  );
}
