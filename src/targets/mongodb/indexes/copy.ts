import { isDeepStrictEqual } from 'node:util';
import { BSON, type Document } from 'mongodb';
import { describeCollection } from '../../../mongodb/catalog.js';
import {
  isForbidden,
  isPassingCode,
  isRetryable,
  isUnmetWriteConcern,
  ServerCode,
  serverCodeOf,
} from '../../../mongodb/driver-errors.js';
import { watchingReplication } from '../../../mongodb/replication-watch.js';
import { mayHaveSearchIndexes } from '../../../mongodb/search-indexes.js';
import type { Source } from '../../../mongodb/source.js';
import { abortable } from '../../../support/abort.js';
import { printable, quote } from '../../../support/text.js';
import type { Write } from '../../destination.js';
import { readerOf } from '../../driver/origin.js';
import type { WriteSession } from '../write-session.js';
import { isSecondary, listIndexes } from './list.js';
import { IndexTranslator, Untranslatable } from './translate.js';

const SIMPLE = { locale: 'simple' };

/** The same for two indexes that serve the same queries, whatever their names. */
function signatureOf({ key, weights, wildcardProjection, partialFilterExpression, collation }: Document): unknown {
  const plain = (value: unknown): unknown => BSON.deserialize(BSON.serialize({ value }), { bsonRegExp: true }).value;
  const rules = collation && { ...(plain(collation) as Document), version: undefined };
  return [plain([[...key], weights, wildcardProjection, partialFilterExpression]), rules];
}

/** The server's lasting refusal, by its name alone, since its message may quote a document. Throws any other fault. */
function refusalIn(error: unknown): string {
  const code = serverCodeOf(error);
  if (code === undefined || isPassingCode(code) || isRetryable(error) || isUnmetWriteConcern(error)) throw error;
  if (isForbidden(error)) return "the user's roles or the Stable API forbid it";
  return `the server refused it with ${((error as Error).cause as Document).codeName ?? code}`;
}

/** Undefined if there is no such collection. A view has no indexes. */
async function indexesOf({ connection, collection }: Source): Promise<Document[] | undefined> {
  try {
    const all = await connection.use(`list the indexes of ${collection}`, ({ db }) =>
      listIndexes(db, collection, 'primaryPreferred'),
    );
    return all.filter(isSecondary);
  } catch (error) {
    const code = serverCodeOf(error);
    if (code === ServerCode.NamespaceNotFound || code === ServerCode.CommandNotSupportedOnView) return undefined;
    throw error;
  }
}

/** Gives the server's refusal, if there is one. */
function create(
  { stored, writeConcern, options }: WriteSession,
  indexes: readonly Document[],
): Promise<string | undefined> {
  const { connection, collection } = stored;
  const command = { createIndexes: collection, indexes, writeConcern };
  const creating = connection.use(`create the indexes of ${collection}`, ({ db }) =>
    watchingReplication(db, writeConcern, (signal) => db.command(command, { ignoreUndefined: true, signal })),
  );
  return abortable(creating, options.signal).then(() => undefined, refusalIn);
}

/** Makes those of the source's indexes that the target lacks, and warns of each that cannot be made. It drops none. */
export async function copyIndexes(session: WriteSession, write: Write): Promise<void> {
  const { connection, collection: target } = session.stored;
  const warn = (what: string, why: string, index?: string): void =>
    write.logOnce.warn(`${printable(target)} does not get ${what}, because ${why}.`, 'indexNotCopied', {
      target,
      index,
    });
  const provenance = readerOf(write.source)?.provenance;
  if (!provenance) return warn('any indexes', 'its rows come from no reader. Remove copyIndexes');
  const { source } = provenance;
  const [wanted, present] = await Promise.all([indexesOf(source), indexesOf(session.stored)]).catch((error) => {
    warn("the source's indexes", `they could not be listed on both sides: ${refusalIn(error)}. Grant listIndexes`);
    return [];
  });
  if (!wanted || !present) return;

  const has = (index: Document): boolean =>
    present.some((each) => isDeepStrictEqual(signatureOf(each), signatureOf(index)));
  const leaveOut = ({ name }: Document, why: string): void => warn(`the index ${quote(name)}`, why, name);
  const translator = new IndexTranslator(provenance, write.schema);
  const translated = wanted.flatMap((index) => {
    try {
      return [translator.translate(index)];
    } catch (error) {
      if (!(error instanceof Untranslatable)) throw error;
      const remedy = has(index)
        ? 'It has one from before, which you should drop'
        : 'Create one that suits the copy, if you need it';
      leaveOut(index, `${error.message}. ${remedy}`);
      return [];
    }
  });
  const lacking = translated.filter((index) => !has(index));
  // An index that lists no collation would otherwise get the collection's.
  const isCollated = lacking.length > 0 && (await describeCollection(connection, target))?.options?.collation;
  const indexes = lacking.map((index): Document => ({ ...(isCollated && { collation: SIMPLE }), ...index }));
  // Together they cost one scan of the collection, but one refusal stops them all.
  if (indexes.length > 0 && (await create(session, indexes)) !== undefined) {
    for (const index of indexes) {
      const refusal = await create(session, [index]);
      const remedy = present.some(({ name }) => name === index.name)
        ? `It has another index of that name, as it does after a field is renamed. Drop that with dropIndex(${quote(index.name)}), and run again`
        : 'Create it yourself, if you need it';
      if (refusal) leaveOut(index, `${refusal}. ${remedy}`);
    }
  }
  if (await mayHaveSearchIndexes(source.connection, source.collection))
    warn('any search indexes that the source has', 'those are kept outside the server. Create them yourself');
}
