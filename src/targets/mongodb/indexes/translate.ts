import type { Document } from 'mongodb';
import type { Provenance } from '../../../batch/frame-source.js';
import type { DataType } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import { quote } from '../../../support/text.js';

type Entries = ReadonlyMap<string, unknown>;

/** The source enforces the first three. A copy that did so too would refuse or lose rows. */
const LEFT_OUT = ['unique', 'prepareUnique', 'expireAfterSeconds', 'v', 'ns', 'background', 'originalSpec'];
const TEXT_KEYS = ['_fts', '_ftsx'];
/** The steps after which a field may hold something else than the source's field of that name. */
const COMPUTING_STEPS: readonly string[] = ['map', 'cast', 'withColumn'];

/** Why an index has no equal on the copy. It names no value. */
export class Untranslatable extends Error {}

function mayHold({ shape }: DataType, steps: readonly string[]): boolean {
  const [step, ...rest] = steps;
  if (step === undefined || step === '$**' || shape.kind === 'any') return true;
  if (shape.kind === 'array') return mayHold(shape.element, /^\d+$/.test(step) ? rest : steps);
  if (shape.kind === 'map') return mayHold(shape.element, rest);
  return shape.kind === 'struct' && shape.fields.some(({ name, type }) => name === step && mayHold(type, rest));
}

function holdsDocument(value: unknown): boolean {
  return value instanceof Map || (Array.isArray(value) && value.some(holdsDocument));
}

/** Words the source's indexes for the rows that are written. */
export class IndexTranslator {
  private readonly isComputed: boolean;

  constructor(
    private readonly provenance: Provenance,
    private readonly written: Schema,
  ) {
    const { steps, query } = provenance;
    this.isComputed =
      steps.some((step) => COMPUTING_STEPS.includes(step)) ||
      (query?.stages ?? []).some((stage) => !('$match' in stage));
  }

  /** Throws `Untranslatable`. */
  translate(index: Document): Document {
    const { key, weights, wildcardProjection, partialFilterExpression } = index;
    const copy = Object.fromEntries(Object.entries(index).filter(([name]) => !LEFT_OUT.includes(name)));
    // A text or a geospatial index looks into its values, and refuses a row whose value it cannot read.
    const needsValues = (kind: unknown): boolean => typeof kind === 'string' && kind !== 'hashed';
    copy.key = this.withPaths(key, needsValues);
    if (weights) copy.weights = this.withPaths(weights, () => true);
    if (wildcardProjection) copy.wildcardProjection = this.withPaths(wildcardProjection, () => false);
    if (partialFilterExpression) copy.partialFilterExpression = this.filter(partialFilterExpression);
    if (weights) copy.language_override = this.languageField(index.language_override);
    return copy;
  }

  /** A text index refuses a row whose field of this name holds no language. */
  private languageField(name: string): string {
    const { path, fate } = this.follow(name);
    if (fate === undefined || fate === 'drop') return path;
    throw new Untranslatable(`its language is in ${quote(name)}, which holds something else in the copy`);
  }

  private withPaths(entries: Entries, needsValues: (value: unknown) => boolean): Entries {
    return new Map(
      [...entries].map(([path, value]) => [
        TEXT_KEYS.includes(path) ? path : this.pathOf(path, needsValues(value)),
        value,
      ]),
    );
  }

  /** A filter holds values of its fields, which must not reach the target if those are hidden. */
  private filter(filter: Entries): Entries {
    const translated = [...filter].map(([path, condition]): [string, unknown] => {
      if (path === '$and' || path === '$or') return [path, (condition as Entries[]).map((each) => this.filter(each))];
      const hasOperators = condition instanceof Map && [...condition.keys()].every((name) => name.startsWith('$'));
      const isMasked = this.provenance.shaping?.some((step) => 'mask' in step);
      if (isMasked && holdsDocument(hasOperators ? [...condition.values()] : condition))
        throw new Untranslatable(`its filter holds a document for ${quote(path)}, which may have a hidden field`);
      return [this.pathOf(path, true), condition];
    });
    return new Map(translated);
  }

  private pathOf(original: string, needsValues: boolean): string {
    const { path, fate } = this.follow(original);
    const refusal = (fault: string): Error => new Untranslatable(`${quote(original)} ${fault}`);
    if (fate === 'drop') throw refusal('is dropped');
    if (fate === 'taken') throw refusal('is the name of another field in the copy');
    if (fate === 'hash' && needsValues) throw refusal('is hashed');
    if (this.isComputed && needsValues) throw refusal('may be changed by a pipeline or by code');
    // A rescued document is written whole.
    const takesAll = this.written.rescuedColumn >= 0 && !this.isComputed;
    if (!takesAll && path !== '_id' && !mayHold(this.written, path.split('.'))) throw refusal('is not copied');
    return path;
  }

  /** What becomes of a path of the source. */
  private follow(path: string): { path: string; fate?: 'drop' | 'hash' | 'taken' | undefined } {
    let fate: 'hash' | undefined;
    for (const step of this.provenance.shaping ?? []) {
      if ('mask' in step) {
        // A number may be a place in an array, which rules go through.
        const action = step.mask.actionAt(path) ?? step.mask.actionAt(path.replace(/\.\d+(?=\.|$)/g, ''));
        if (action === 'drop') return { path, fate: action };
        fate ??= action;
      } else {
        const [top, ...rest] = path.split('.');
        if (step.names.has(top)) path = [step.names.get(top), ...rest].join('.');
        else if ([...step.names.values()].includes(top)) return { path, fate: 'taken' };
      }
    }
    return { path, fate };
  }
}
