import { BSON, type Db, type Document, MongoClient, type CommandStartedEvent } from 'mongodb';
import { DBReader, MongoDB, t } from 'tidemark';
import { onTestFinished } from 'vitest';
import { freshDatabase } from './database.js';

/** A fresh database whose collection `items` holds these documents, and a maker of readers for it. */
export async function withItems(documents: Document[] = []) {
  const database = await freshDatabase();
  const items = await database.db.createCollection<any>('items');
  if (documents.length > 0) await items.insertMany(documents);
  const reader = (fields: any, settings: any = {}): DBReader<any> =>
    new DBReader({ connection: database.mongo, source: 'items', dfSchema: t.struct(fields), ...settings });
  return { ...database, items, reader };
}

export async function rowsOf(reader: DBReader<any>): Promise<any[]> {
  return (await reader.run()).toArray();
}

/** A collection in `_id` order, as canonical Extended JSON, so that comparing it compares BSON types too. */
export async function exactContents(db: Db, collection: string): Promise<Document[]> {
  const documents = await db
    .collection(collection)
    .find({}, { promoteValues: false, bsonRegExp: true })
    .sort({ _id: 1 })
    .toArray();
  return documents.map((document) => BSON.EJSON.serialize(document, { relaxed: false }));
}

export async function errorOf(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    () => Promise.reject(new Error('It was expected to fail, and did not.')),
    (error) => error,
  );
}

export function range(count: number, first = 0): number[] {
  return Array.from({ length: count }, (_, i) => first + i);
}

/** A connection whose commands are recorded. Its `appName` is the database's name, for fail points to pick it out. */
export function monitored({ uri, name, warnings }: { uri: string; name: string; warnings: string[] }, options = {}) {
  const client = new MongoClient(uri, { monitorCommands: true, appName: name, ...options });
  const commands: CommandStartedEvent[] = [];
  client.on('commandStarted', (event) => commands.push(event));
  onTestFinished(() => client.close());
  const mongo = new MongoDB({ client, database: name, logger: { warn: (message) => void warnings.push(message) } });
  const sent = (commandName: string) =>
    commands.filter((event) => event.commandName === commandName).map((event) => event.command);
  return { mongo, client, commands, sent };
}

export async function openCursors({ client, name }: { client: MongoClient; name: string }): Promise<number> {
  const stages = [
    { $currentOp: { idleCursors: true, allUsers: true } },
    { $match: { type: 'idleCursor', ns: new RegExp(`^${name}\\.`) } },
  ];
  return (await client.db('admin').aggregate(stages).toArray()).length;
}
