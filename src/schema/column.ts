import { ConfigError } from '../support/errors.js';
import { getOrAdd } from '../support/objects.js';
import { show } from '../support/text.js';
import type { DataType, Field } from './data-type.js';
import { Model, storedName, type ModelClass } from './model.js';
import { checkType, Schema } from './schema.js';

const columnsByPrototype = new WeakMap<object, Map<string, DataType>>();
const schemas = new WeakMap<ModelClass, Schema>();

/** Makes a property a field of the class's schema. It needs `experimentalDecorators`. A class stands for its `schemaOf`. */
export function Column(type: DataType | ModelClass): (prototype: object, property: string) => void {
  return (prototype, property) => {
    if (typeof property !== 'string' || typeof prototype !== 'object') {
      throw new ConfigError(
        '@Column belongs on an instance property, and needs "experimentalDecorators": true in tsconfig.json. Check both.',
      );
    }
    const resolved = typeof type === 'function' && type.prototype ? schemaOf(type) : type;
    checkType(resolved, `@Column on ${prototype.constructor.name}.${property}`);
    getOrAdd(columnsByPrototype, prototype, () => new Map()).set(property, resolved);
  };
}

/** A parent's columns come first, and a child may declare one again. */
function columnsOf(prototype: object | null): Map<string, DataType> {
  return new Map(
    prototype ? [...columnsOf(Object.getPrototypeOf(prototype)), ...(columnsByPrototype.get(prototype) ?? [])] : [],
  );
}

/** The schema of a class with `@Column` properties. Its rows are instances, transformed and checked as the class says. */
export function schemaOf<Instance extends object>(Class: ModelClass<Instance>): Schema<Instance> {
  return getOrAdd(schemas, Class, () => {
    const fields = [...columnsOf(typeof Class === 'function' ? Class.prototype : null)].map(
      ([property, type]): Field => {
        const name = storedName(Class, property);
        return name === property ? { name, type } : { name, type, property };
      },
    );
    if (fields.length > 0) return new Schema(fields, new Model(Class, fields));
    throw new ConfigError(
      `schemaOf needs a class with @Column properties, and ${show(Class)} has none. Add @Column(t.string()) or the like.`,
    );
  }) as Schema<Instance>;
}
