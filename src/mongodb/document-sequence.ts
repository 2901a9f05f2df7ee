import { createRequire } from 'node:module';
import { MongoClient } from 'mongodb';
import { documentEnd, documentsOfSequence } from '../bson/documents.js';
import { BsonOutput, encodeName } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import { readDocument, readOrdered } from '../bson/values.js';
import type { Log } from '../support/logger.js';

/** The driver's internal class for documents that are BSON already, if this version of it still sends them as they are. */
function findSequencePrototype(): object | undefined {
  try {
    const { DocumentSequence, OpMsgRequest } = createRequire(import.meta.url)('mongodb/lib/cmap/commands.js');
    const probe = Object.assign(Object.create(DocumentSequence.prototype), { toBin: () => Buffer.from('probe') });
    const message = Buffer.concat(new OpMsgRequest('db', { documents: probe }, {}).toBin());
    return message.toString('latin1').endsWith('probe') ? DocumentSequence.prototype : undefined;
  } catch {
    return undefined;
  }
}

const sequencePrototype = findSequencePrototype();
let warnedOfFallback = false;

/** Consecutive BSON documents, as the value of the field `name` of a command. */
export function documentSequence(client: MongoClient, name: string, bytes: Uint8Array, logger: Log): unknown {
  // Encryption has to see each field, and another copy of the driver would not know this copy's class.
  if (sequencePrototype && client instanceof MongoClient && !client.options.autoEncryption) {
    return Object.create(sequencePrototype, {
      toBin: { value: () => section(name, bytes) },
      // Read only when commands are monitored.
      documents: {
        get: () => {
          const { input, starts } = documentsOfSequence(bytes);
          return starts.map((start) => readDocument(input, start));
        },
      },
    });
  }
  if (!client.options.autoEncryption && !warnedOfFallback) {
    logger.warn(
      sequencePrototype
        ? 'The client comes from another copy of the mongodb driver, so writing is slower. Pass uri in place of the client, or install one copy for both.'
        : 'This version of the mongodb driver takes no ready-made BSON, so writing is slower. Use the version that tidemark installs.',
      'slowDriver',
    );
    warnedOfFallback = true;
  }
  const { input, starts } = documentsOfSequence(bytes);
  return starts.map((at) => readOrdered(input, { tag: Tag.Document, at, end: documentEnd(input, at) }));
}

/** A section of kind 1 of an OP_MSG. */
function section(name: string, bytes: Uint8Array): Uint8Array {
  const identifier = encodeName(name);
  const output = new BsonOutput(5 + identifier.length + bytes.length);
  output.byte(1);
  output.int32(4 + identifier.length + bytes.length);
  output.copy(identifier);
  output.copy(bytes);
  return output.written();
}
