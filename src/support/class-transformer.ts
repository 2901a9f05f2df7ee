// The one place that imports class-transformer's inner modules. Its entry point exports neither the decorators' metadata
// nor the executor, and its plainToInstance fails on `bson` values.
import { createRequire } from 'node:module';

export interface TransformRule {
  readonly options?: { readonly groups?: readonly string[] };
  transformFn(parts: { value: unknown; key: string; obj: object; type: number; options: object }): unknown;
}

export interface TransformerMetadata {
  findTransformMetadatas(target: object, property: string, direction: number): TransformRule[];
  findTypeMetadata(target: object, property: string): unknown;
  findExposeMetadata(
    target: object,
    property: string,
  ): { options?: { name?: string; toPlainOnly?: boolean } } | undefined;
  findExposeMetadataByCustomName(target: object, name: string): { propertyName: string } | undefined;
  getExposedProperties(target: object, direction: number): string[];
  getExcludedProperties(target: object, direction: number): string[];
  getStrategy(target: object): string;
}

export interface TransformExecutor {
  readonly options: object;
  transform(
    source: unknown,
    value: unknown,
    type?: unknown,
    arrayType?: unknown,
    isMap?: boolean,
    level?: number,
  ): unknown;
  /** The keys that a transform visits: those of `value` and the exposed ones, without the excluded. */
  getKeys(type: object, value: object, isMap: boolean): string[];
}

export const PLAIN_TO_CLASS = 0;
const load = createRequire(import.meta.url);

export function transformerMetadata(): TransformerMetadata {
  return load('class-transformer/cjs/storage.js').defaultMetadataStorage;
}

export function transformExecutorClass(): new (direction: number, options: object) => TransformExecutor {
  return load('class-transformer/cjs/TransformOperationExecutor.js').TransformOperationExecutor;
}

export function defaultTransformOptions(): object {
  return load('class-transformer/cjs/constants/default-options.constant.js').defaultOptions;
}
