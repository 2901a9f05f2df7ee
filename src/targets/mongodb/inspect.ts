import { hash } from 'node:crypto';
import type { Document } from 'mongodb';
import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { documentEnd } from '../../bson/documents.js';
import { equalForms, filterForIds, keyAt, keyOfDocument } from '../../bson/ids.js';
import type { BsonInput } from '../../bson/input.js';
import { lookUp } from '../../mongodb/clustered.js';
import { serverCodeOf } from '../../mongodb/driver-errors.js';
import type { Source } from '../../mongodb/source.js';
import { isTransient } from '../../support/transient.js';
import type { Inspection } from '../witness.js';
import { inspectOplog, isOtherProcess, processOf } from './oplog-witness.js';

/** A larger document is not fetched for each window, and its size stands for it. */
const MAX_BYTES = 32_768;
const SIZE = { $bsonSize: '$$ROOT' };
const SHRINK = { $replaceWith: { $cond: [{ $lte: [SIZE, MAX_BYTES] }, '$$ROOT', { _id: '$_id', ' size': SIZE }] } };

interface InspectionTerms {
  readonly isCapped: boolean;
  /** Given where others may write the rest of a document. */
  readonly ownFields: readonly string[] | undefined;
  /** Whether a window with changes has just been written. */
  readonly hasWritten: boolean;
}

/** Stamps documents by their content. */
export async function inspectCollection(
  stored: Source,
  witness: string | undefined,
  ids: RecordBatch,
  { isCapped, ownFields, hasWritten }: InspectionTerms,
): Promise<Inspection> {
  if (ids.numRows === 0) return {};
  const keys = idKeysOf(ids);
  const found = new Map<string, string>();
  const read = async (): Promise<Document> => {
    found.clear();
    for await (const { input, starts } of lookUp(stored, { filter: filterForIds(keys), stages: [SHRINK] }))
      for (const start of starts)
        found.set(equalForms([keyOfDocument(input, start)])[0], stampOf(input, start, ownFields));
    return stored.command({ hello: 1 });
  };
  let hello = await read().catch(unlessRefused);
  // The rows may have come from the process before, and would vouch for this one.
  if (hello && isOtherProcess(witness, hello)) hello = await read().catch(unlessRefused);
  if (!hello) return {};
  return {
    ...(await inspectOplog(stored, witness, hello, hasWritten)),
    rows: {
      server: processOf(hello),
      stamps: equalForms(keys).map((form) => found.get(form)),
      mayBeOlder: (stamp, earlier) => stamp !== earlier,
      isEqual: (stamp, earlier) => stamp === earlier,
      expiresRows: async () => isCapped || hasExpiry(stored),
    },
  };
}

function stampOf(input: BsonInput, start: number, fields: readonly string[] | undefined): string {
  const values = fields?.map((name) => input.field(start, name)).map((span) => span && keyAt(input, span));
  const content = values ? JSON.stringify(values) : input.bytes.subarray(start, documentEnd(input, start));
  return hash('sha256', content, 'base64').slice(0, 12);
}

async function hasExpiry(stored: Source): Promise<boolean> {
  const reply = await stored.command({ listIndexes: stored.collection }).catch(unlessRefused);
  return reply?.cursor.firstBatch.some((index: Document) => index.expireAfterSeconds !== undefined) ?? false;
}

/** A user who may only write cannot look. */
function unlessRefused(error: unknown): undefined {
  if (serverCodeOf(error) === undefined || isTransient(error)) throw error;
  return undefined;
}
