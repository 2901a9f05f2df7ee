import { Mismatch } from '../bson/mismatch.js';
import type { DataType, Field } from '../schema/data-type.js';
import type { Model } from '../schema/model.js';
import { ConfigError } from '../support/errors.js';
import { setField, type Fields } from '../support/objects.js';
import { messageOf } from '../support/text.js';

export interface InstanceRules {
  readonly transforms: boolean;
  /** If given, a value that fails becomes null where its type allows that, and is reported here. */
  readonly onRepair?: (mismatch: Mismatch) => void;
}

/** Turns the parts of a plain row that belong to a model into instances, from the inside out. */
export class Instantiator {
  private readonly steps: (string | number)[] = [];

  /** Without `rules`, no transform or constraint runs. */
  constructor(private readonly rules?: InstanceRules) {}

  make(type: DataType, value: unknown): unknown {
    const { shape } = type;
    if (value === null || value === undefined || !type.models.exist) return value;
    if (shape.kind === 'array')
      return (value as unknown[]).map((item, index) => this.child(shape.element, item, index));
    const row = value as Fields;
    if (shape.kind === 'map')
      for (const key of Object.keys(row)) setField(row, key, this.child(shape.element, row[key], key));
    if (shape.kind !== 'struct') return row;
    for (const { name, type: fieldType } of fieldsWithModels(shape.fields))
      if (Object.hasOwn(row, name)) setField(row, name, this.child(fieldType, row[name], name));
    return shape.model ? this.instance(shape.model, shape.fields, row) : row;
  }

  private instance(model: Model, fields: readonly Field[], row: Fields): Fields {
    const instance =
      this.rules?.transforms && model.transforms
        ? guarded(model, 'transform', () => model.transform(row))
        : model.create(row);
    if (!this.rules || !model.isConstrained) return instance;
    for (const { properties, value, message } of guarded(model, 'constraint', () => model.violations(instance))) {
      const [property, ...deeper] = properties;
      const field = fields.find((candidate) => (candidate.property ?? candidate.name) === property);
      const mismatch = Mismatch.ofValue(messageOf(message), value, 'constraint');
      for (const step of deeper.toReversed()) Mismatch.under(mismatch, /^\d+$/.test(step) ? Number(step) : step);
      instance[property] = this.repair(mismatch, field?.type, field?.name ?? property);
    }
    return instance;
  }

  private child(type: DataType, value: unknown, step: string | number): unknown {
    this.steps.push(step);
    try {
      const made = this.make(type, value);
      this.steps.pop();
      return made;
    } catch (error) {
      this.steps.pop();
      return this.repair(error, type, step);
    }
  }

  private repair(error: unknown, type: DataType | undefined, step: string | number): null {
    Mismatch.under(error, step);
    const isInId = (this.steps[0] ?? step) === '_id';
    if (!(error instanceof Mismatch) || !type?.isNullable || !this.rules?.onRepair || isInId) throw error;
    for (const outer of this.steps.toReversed()) Mismatch.under(error, outer);
    this.rules.onRepair(error);
    return null;
  }
}

const withModels = new WeakMap<readonly Field[], readonly Field[]>();

function fieldsWithModels(fields: readonly Field[]): readonly Field[] {
  let found = withModels.get(fields);
  if (!found) withModels.set(fields, (found = fields.filter(({ type }) => type.models.exist)));
  return found;
}

/** Runs a model's own code, whose errors are about the row that it was given. */
function guarded<Result>(model: Model, part: string, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    throw new Mismatch(
      `values that each ${part} of ${model.Class.name} accepts`,
      `a value that made a ${part} throw (${messageOf(error)})`,
      'value',
    );
  }
}
