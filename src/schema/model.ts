import { PLAIN_TO_CLASS, transformerMetadata } from '../support/class-transformer.js';
import { getMetadataStorage } from '../support/class-validator.js';
import { setField, type Fields } from '../support/objects.js';
import { ModelTransformer } from './model-transformer.js';
import { cannotWait, ModelValidator, type Violation } from './model-validator.js';

export type ModelClass<Instance extends object = object> = new () => Instance;

/** The field that a property is read from, which `@Expose({ name })` can change. */
export function storedName(Class: ModelClass, property: string): string {
  const options = transformerMetadata().findExposeMetadata(Class, property)?.options;
  return (!options?.toPlainOnly && options?.name) || property;
}

/** How a class's instances are made from rows, and checked. */
export class Model {
  readonly transforms: boolean;
  readonly isConstrained: boolean;
  private transformer: ModelTransformer | undefined;
  private validator: ModelValidator | undefined;

  constructor(
    readonly Class: ModelClass,
    private readonly fields: readonly { readonly name: string; readonly property?: string | undefined }[],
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
    return (this.transformer ??= new ModelTransformer(this.Class)).transform(row);
  }

  violations(instance: Fields): readonly Violation[] {
    return (this.validator ??= new ModelValidator(this.Class)).violations(instance);
  }
}
