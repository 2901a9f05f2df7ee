import { hash } from 'node:crypto';
import type { RecordFields } from '../hwm-store/stream-record.js';
import type { EvolvingWorker } from '../src/bullmq/evolving.js';
import type { Mask } from '../src/masks/mask.js';
import { LearningWatch, type LearningRules } from '../src/reader/learning-watch.js';
import { withLearned, type SchemaChange } from '../src/schema/learned.js';
import { Schema } from '../src/schema/schema.js';
import { HWMConflictError } from '../src/support/errors.js';
import { quote } from '../src/support/text.js';
import { classified } from '../src/support/transient.js';

export interface EvolutionRules extends LearningRules {
  readonly declared: Schema;
  readonly mask?: Mask | undefined;
  /** As a `Target`'s. */
  readonly widens: boolean;
}

/** The part of a stream's record that decides its schema. */
export type Evolved = Pick<RecordFields, 'learned' | 'unfinished' | 'inEffect'>;

/** What a coordinator tells its workers. */
export interface EvolvedTask extends Evolved {
  readonly isWatched: boolean;
  readonly isTargetEmpty: boolean;
}

export interface Schemas {
  /** The declared schema, with all that has been learned. */
  readonly wanted: Schema;
  /** That of the rows: the same, but for the fields that the target could not follow. */
  readonly current: Schema;
}

type Base = Pick<EvolutionRules, 'declared' | 'mask'>;

export function schemasOf({ declared, mask }: Base, { learned, unfinished }: Evolved): Schemas {
  // A field may have been learned before it got its rule.
  const grown = (by: Evolved['learned']): Schema => {
    const schema = withLearned(declared, by);
    return mask?.schemaOf(schema) ?? schema;
  };
  const wanted = grown(learned);
  const blocked = unfinished?.blocked ?? [];
  if (blocked.length === 0) return { wanted, current: wanted };
  const before = new Map(grown(unfinished!.before).fields.map((field) => [field.name, field]));
  const fields = wanted.fields.flatMap((field) => {
    const kept = blocked.includes(field.name) ? before.get(field.name) : field;
    // A row whose id does not fit cannot be rescued, so that placeholder has to take any id meanwhile.
    if (kept !== field && kept?.name === '_id') return { ...kept, type: kept.type.modified({ isPlaceholder: false }) };
    return kept ?? [];
  });
  return { wanted, current: new Schema(fields) };
}

/** Stays the same when what has been learned is written into the declared schema. */
export function hashInEffect(base: Base, evolved: Evolved): string {
  return hash('sha256', JSON.stringify(schemasOf(base, evolved).current)).slice(0, 16);
}

export function isSameSchema(a: Evolved, b: Evolved): boolean {
  const textOf = ({ learned = [], unfinished }: Evolved): string =>
    JSON.stringify([learned, unfinished?.blocked ?? []]);
  return textOf(a) === textOf(b);
}

export function outdated(stream: string): HWMConflictError {
  const message = `Another runner has changed the schema of the stream ${quote(stream)} meanwhile, so this work was given up. Run one job at a time for each stream.`;
  return classified(new HWMConflictError(message, { reason: 'schemaOutdated', facts: { stream } }), 'transient');
}

/** A folder cannot change the type of a column that its files have. A collection has no columns. */
export function learningRules(rules: EvolutionRules, isTargetEmpty: boolean): LearningRules {
  const { declared, limits, widens, storesDocuments } = rules;
  const resolves = widens || storesDocuments || isTargetEmpty;
  const forbids = ({ kind }: SchemaChange): boolean =>
    (kind === 'widened' && !widens) || (kind === 'resolved' && !resolves);
  return { storesDocuments, limits: { ...limits, declared, forbids } };
}

/** A worker takes the schema from its task, and only reports what it could learn from. */
export function evolvingWorker(rules: EvolutionRules): EvolvingWorker {
  return (given) => {
    const evolved = given as EvolvedTask;
    const { wanted, current } = schemasOf(rules, evolved);
    return {
      schema: current,
      watch: evolved.isWatched ? new LearningWatch(wanted, learningRules(rules, evolved.isTargetEmpty)) : {},
    };
  };
}
