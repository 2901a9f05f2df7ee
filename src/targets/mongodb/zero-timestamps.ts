import { ObjectId } from 'mongodb';
import { documentEnd, documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { BsonOutput, encodeName } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { ServerCode, serverCodeOf } from '../../mongodb/driver-errors.js';
import type { WriteChannel, WriteReply } from '../../mongodb/write-channel.js';
import type { Schema } from '../../schema/schema.js';
import type { WriteSettings } from './options.js';
import { bytesOf } from './requests.js';
import { isZeroTimestamp, StatementWriter, type Matching } from './statements.js';

const UNKNOWN_FIELD = 40415;
const REWRITE: Matching = { operation: 'replace', upsert: false, idFields: ['_id'], areNamed: false, mirrored: [] };

/** False where no row can have a BSON timestamp at its top level, so that none needs to be searched. */
export function mayHoldTimestamps(schema: Schema, { convertJson }: WriteSettings): boolean {
  return !!convertJson || schema.rescuedColumn >= 0 || schema.fields.some(({ type }) => type.shape.kind === 'any');
}

function hasZero(input: BsonInput, start: number): boolean {
  const { bytes } = input;
  const limit = documentEnd(input, start) - 1;
  for (let at = start + 4; at < limit;) {
    const tag = bytes[at++];
    while (bytes[at++] !== 0);
    if (isZeroTimestamp(input, tag, at)) return true;
    at = input.valueEnd(tag, at, limit);
  }
  return false;
}

export function hasZeroTimestamp({ input, starts }: RawDocuments): boolean {
  return starts.some((start) => hasZero(input, start));
}

/** Inserts documents as they are. A plain insert turns a top-level timestamp of zero into the present time. */
export async function insertKeepingZeros(channel: WriteChannel, request: RawDocuments): Promise<WriteReply> {
  try {
    return await channel.send('insert', bytesOf(request), { bypassEmptyTsReplacement: true, ...channel.acknowledged });
  } catch (error) {
    // The option came with 6.0.17 and 7.0.13, and is outside the Stable API.
    if (![UNKNOWN_FIELD, ServerCode.APIStrictError].includes(serverCodeOf(error)!)) throw error;
  }
  const { input, starts } = withIds(request);
  const reply = await channel.send('insert', bytesOf({ input, starts }), channel.acknowledged);
  const refused = new Set(reply.writeErrors?.map(({ index }) => index));
  const inserted = starts.filter((_, index) => !refused.has(index)).slice(0, reply.n);
  const changed = inserted.filter((start) => hasZero(input, start));
  if (changed.length === 0) return reply;
  const mending = await channel.send('update', new StatementWriter({ input, starts: changed }, REWRITE).write());
  const faults = mending.writeErrors?.map((fault) => ({ ...fault, index: starts.indexOf(changed[fault.index!]) }));
  return { ...reply, ...mending, n: reply.n, writeErrors: reply.writeErrors ?? faults };
}

/** Gives an `_id` to each document that would get one from the server. */
function withIds({ input, starts }: RawDocuments): RawDocuments {
  const output = new BsonOutput();
  for (const start of starts) {
    const at = output.beginDocument();
    if (!input.field(start, '_id')) {
      output.element(Tag.ObjectId, encodeName('_id'));
      output.copy(new ObjectId().id);
    }
    output.copy(input.bytes, start + 4, documentEnd(input, start) - 1);
    output.endDocument(at);
  }
  return documentsOfSequence(output.written());
}
