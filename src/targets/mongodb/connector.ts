import { MongoHWMStore } from '../../../hwm-store/mongo-store.js';
import { writtenByDBWriter, type Connector } from '../../databases/connector.js';
import { MongoDB } from '../../databases/mongodb.js';
import { describeCollection, listCollections } from '../../mongodb/catalog.js';
import { resolveSettings, type MongoDBOptions } from '../../mongodb/settings.js';
import { isRouter } from '../../mongodb/sharding.js';
import { Source } from '../../mongodb/source.js';
import { checkUriOptions } from '../../mongodb/uri-options.js';
import type { DataType } from '../../schema/data-type.js';
import { t } from '../../schema/t.js';
import { ConfigError } from '../../support/errors.js';
import { isSameCollection } from '../driver/origin.js';
import { WriteOptionRules } from './options.js';

/** A number's type also takes equal numbers of other types, and a struct has one order of fields. */
function keepsBytes({ shape }: DataType): boolean {
  if (shape.kind === 'array') return keepsBytes(shape.element);
  return !['integer', 'long', 'double', 'decimal', 'struct', 'map'].includes(shape.kind);
}

export const mongoConnector: Connector<MongoDB> = {
  ...writtenByDBWriter(WriteOptionRules),
  capabilities: { canVerify: true, hasKey: true, storesDocuments: true },
  server: {
    name: 'MongoDB',
    scheme: 'mongodb',
    claims: (uri) => /^\s*mongodb(\+srv)?:/i.test(uri),
    // The class refuses settings that are none of its forms.
    connect: (settings, logger) => new MongoDB({ ...settings, logger } as MongoDBOptions),
    validate: (settings) => checkUriOptions(resolveSettings(settings as MongoDBOptions)),
    async check(mongo) {
      await mongo.check();
      const hello = await mongo.use('check the server', ({ db }) => db.command({ hello: 1 }));
      const note =
        'This server is a standalone one, so it has no change stream. For that, run it as a replica set of one member.';
      return { database: mongo.database, notes: hello.setName !== undefined || isRouter(hello) ? [] : [note] };
    },
    store: { key: 'collection', open: (connection, collection) => new MongoHWMStore({ connection, collection }) },
  },
  init: {
    checkAddress(to) {
      if (!/\/\/[^/]*\/[^?]/.test(to))
        throw new ConfigError('--to names no database. End the URI with one, as in mongodb://localhost/copy.');
      resolveSettings({ uri: to });
    },
    choices: { copyIndexes: false },
    options: ({ copyIndexes = false }) => [
      `copyIndexes: ${copyIndexes} # true makes the source's indexes, once the first copy is in`,
    ],
    holdsSecret: (uri) => resolveSettings({ uri, database: 'any' }).secrets.length > 0,
    existing: async (mongo, targets) =>
      (await listCollections(mongo)).map(({ name }) => name).filter((name) => targets.includes(name)),
    // One server has many addresses, so both are asked about the collection.
    async holdsSource(mongo, source) {
      if (mongo.database !== source.connection.database) return false;
      const existing = await describeCollection(mongo, source.collection);
      return existing !== undefined && isSameCollection(source, new Source(mongo, source.collection, {}), existing);
    },
    // A collection needs no types, so any that would change a value is left out.
    typeFor: (type) =>
      keepsBytes(type) ? type : t.any().exact().modified({ isNullable: type.isNullable, isOptional: type.isOptional }),
  },
};
