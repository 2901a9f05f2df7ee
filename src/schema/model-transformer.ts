import { bsonClassOf } from '../bson/adopt.js';
import {
  defaultTransformOptions,
  PLAIN_TO_CLASS,
  transformerMetadata,
  transformExecutorClass,
  type TransformExecutor,
  type TransformRule,
} from '../support/class-transformer.js';
import { getOrAdd, type Fields } from '../support/objects.js';

/** What becomes of one key of a row. */
interface KeyTransform {
  readonly key: string;
  readonly property: string;
  readonly rules: readonly TransformRule[];
}

/** `plainToInstance`, without its copying of values that are final already, which fails for the `bson` classes. */
function makeExecutor(): TransformExecutor {
  return new (class extends transformExecutorClass() {
    override transform(...parts: Parameters<TransformExecutor['transform']>): unknown {
      const [, value, type] = parts;
      const isFinal = !type || (typeof type === 'function' && value instanceof type);
      const isPrimitiveWanted = type === String || type === Number;
      return isFinal || (bsonClassOf(value) && !isPrimitiveWanted) ? value : super.transform(...parts);
    }
  })(PLAIN_TO_CLASS, { ...defaultTransformOptions(), exposeDefaultValues: true });
}

/**
 * Makes instances as class-transformer does. The library looks up a class's decorators for each key of each row, which
 * takes most of its time. Here they are looked up once. A row that meets a `@Type` goes to the library.
 */
export class ModelTransformer {
  private readonly executor = makeExecutor();
  /** For each key that has been met, its step or none. Undefined where it needs the library. */
  private readonly known = new Map<string, KeyTransform[] | undefined>();
  /** The keys of the last row, which the next one mostly shares, and their steps. */
  private keys: readonly string[] | undefined;
  private steps: readonly KeyTransform[] | undefined;

  constructor(private readonly Class: new () => object) {}

  transform(row: Fields): Fields {
    const { Class, executor } = this;
    const steps = this.stepsFor(row);
    if (!steps) return executor.transform(undefined, row, Class) as Fields;
    const instance = new Class() as Fields;
    if (instance.constructor !== Class || instance instanceof Map)
      return executor.transform(instance, row, Class) as Fields;
    const { options } = executor;
    for (const { key, property, rules } of steps) {
      let value = row[key];
      const initial = instance[property];
      if (initial instanceof Function) continue;
      if (value === undefined) value = initial;
      else
        for (let i = 0; i < rules.length; i++)
          value = rules[i].transformFn({ value, key: property, obj: row, type: PLAIN_TO_CLASS, options });
      instance[property] = value;
    }
    return instance;
  }

  private stepsFor(row: Fields): readonly KeyTransform[] | undefined {
    const keys = Object.keys(row);
    if (this.keys && areSame(keys, this.keys)) return this.steps;
    const exposed = this.executor.getKeys(this.Class, row, false);
    const steps = exposed.flatMap((key) => getOrAdd(this.known, key, () => this.stepOf(key)));
    this.keys = keys;
    return (this.steps = steps.every((step) => step !== undefined) ? steps : undefined);
  }

  private stepOf(key: string): KeyTransform[] | undefined {
    if (key === '__proto__' || key === 'constructor') return [];
    const { Class } = this;
    const metadata = transformerMetadata();
    const property = metadata.findExposeMetadataByCustomName(Class, key)?.propertyName ?? key;
    if (metadata.findTypeMetadata(Class, property)) return undefined;
    // A method, or a getter without a setter.
    const own = Object.getOwnPropertyDescriptor(Class.prototype, property);
    if (own && !own.set) return [];
    const rules = metadata.findTransformMetadatas(Class, property, PLAIN_TO_CLASS);
    return [{ key, property, rules: rules.filter(({ options }) => !options?.groups?.length) }];
  }
}

function areSame(keys: readonly string[], others: readonly string[]): boolean {
  if (keys.length !== others.length) return false;
  for (let i = 0; i < keys.length; i++) if (keys[i] !== others[i]) return false;
  return true;
}
