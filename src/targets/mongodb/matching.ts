import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Schema } from '../../schema/schema.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { ownedBy } from '../../support/options.js';
import { printable, quote, suggest } from '../../support/text.js';
import type { WritePlan } from '../destination.js';
import { readerOf } from '../driver/origin.js';
import { mayVaryInForm, typeAt } from '../id-types.js';
import { DELETED_AT } from '../options.js';
import type { WriteSettings } from './options.js';
import type { Matching } from './statements.js';

/** Undefined where the rows are simply inserted. */
export function matchingFor(
  schema: Schema,
  { operationType, idFields = ['_id'], idFieldList, upsertDocument }: WriteSettings,
  existing: CollectionInfo | undefined,
): Matching | undefined {
  if (existing?.type === 'timeseries') return undefined;
  if (operationType === 'insert' || (String(idFields) === '_id' && !schema.idType)) return undefined;
  const names = schema.fields.map(({ name }) => name);
  const dotted = idFields.find((path) => path.includes('.') && names.includes(path));
  if (dotted)
    throw new ConfigError(
      ownedBy(
        'DBWriter',
        `the id field ${quote(dotted)} has a dot in its name, which a query cannot reach. Choose another field.`,
      ),
    );
  return { operation: operationType, upsert: upsertDocument, idFields, areNamed: idFieldList !== undefined };
}

/** The top-level fields that a row of this schema may bring, unless it is rescued. */
export function storedNames({ fields }: Schema): string[] {
  return fields.filter(({ type }) => !type.isRescued).map(({ name }) => name);
}

/** For rows that are each the whole state of a source document. */
export function mirroringFor(schema: Schema, { operationType }: WriteSettings): Matching {
  return {
    operation: operationType === 'update' ? 'update' : 'replace',
    upsert: true,
    idFields: ['_id'],
    areNamed: false,
    // A row may have been marked under an earlier onDelete.
    mirrored: [...new Set([...storedNames(schema), DELETED_AT])],
    idsVary: mayVaryInForm(schema),
  };
}

/** Throws if every row would be refused for lack of an id field. A rescued document brings fields of its own, as does text under `convertJson`. */
export function checkIdFields(schema: Schema, { idFields = [], convertJson }: WriteSettings, target: string): void {
  if (schema.rescuedColumn >= 0) return;
  const missing = idFields.find((path) => !typeAt(schema, convertJson ? path.split('.')[0] : path));
  if (missing === undefined) return;
  const names = schema.fields.map(({ name }) => name);
  throw new WriteError(
    `${printable(target)}: idFieldList names ${quote(missing)}, which the schema lacks, so every row would be refused. ${suggest(missing, names)}`,
    { target, written: 0, reason: 'rowRefused' },
  );
}

export function warnIfIdBecameText({ schema, source }: WritePlan, target: string, log: Log): void {
  if (!readerOf(source)?.provenance?.seen.idWasObjectId || schema.idType?.shape.kind !== 'string') return;
  log.warn(
    ({ isJob }) =>
      `${printable(target)}: _id was read from an ObjectId as a string, and is written as one, so it matches no ObjectId. Declare it as ${isJob ? 'objectId' : 't.objectId()'} to keep its type.`,
    'idBecameText',
    { target },
  );
}
