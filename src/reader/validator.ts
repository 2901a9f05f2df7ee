import { ReadPreference } from 'mongodb';
import { listAsAllowed } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { stageName } from '../mongodb/stages.js';
import type { Allowed } from '../schema/json-schema/allowed.js';
import { readValidator } from '../schema/json-schema/parse.js';
import { propertiesOf } from '../schema/json-schema/types.js';
import { ConfigError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';

/** After any other stage, a field of the validator may have changed, or have been removed on purpose. */
const KEEP_DOCUMENTS = ['$match', '$sort', '$limit', '$skip', '$sample'];

/** What the collection's validator says of the stages' output. Undefined if it names no field, or the user may not see it. */
export async function validatorOf(source: Source, stages: readonly Fields[]): Promise<Allowed | undefined> {
  if (!stages.every((stage) => KEEP_DOCUMENTS.includes(stageName(stage)))) return undefined;
  const { cursor } = await listAsAllowed((options) =>
    source.command(
      { listCollections: 1, filter: { name: source.collection }, ...options },
      ReadPreference.primaryPreferred,
    ),
  );
  try {
    const allowed = readValidator(cursor.firstBatch[0]?.options?.validator);
    return propertiesOf(allowed).size > 0 ? allowed : undefined;
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    const message = `${printable(source.collection)}: its validator is not used. ${error.message}`;
    source.connection.logger.warn(message, 'validatorIgnored', { collection: source.collection });
    return undefined;
  }
}
