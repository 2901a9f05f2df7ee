// Runs the copy, pauses at the moments it is given, and reports `{ rows }` or `{ error }`.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { MongoClient } from 'mongodb';
import { MongoDB, TidemarkError } from 'tidemark';
import { copyItems, storeOf } from './copy.js';
import { input, pause, report } from './parent.js';

export type Moment =
  | 'window begun'
  | 'more rows read'
  | 'rows about to be written'
  | 'rows written'
  | 'window written'
  // The file store.
  | 'lock refused'
  | 'lock held'
  | 'draft empty'
  | 'draft written'
  | 'draft renamed'
  // The Mongo store.
  | 'mark about to be written'
  | 'mark written';

/** The nth time that the job comes to a moment, from 1. */
export type Stop = readonly [moment: Moment, nth: number];

export interface CopyJob {
  readonly uri: string;
  readonly folder: string | undefined;
  readonly stops: readonly Stop[];
}

const { uri, folder, stops } = input<CopyJob>();
const visits = new Map<Moment, number>();

function reach(moment: Moment): void {
  const visit = (visits.get(moment) ?? 0) + 1;
  visits.set(moment, visit);
  if (stops.some(([at, nth]) => at === moment && nth === visit)) pause({ at: moment });
}

/** Every call still goes to the real file system. */
function watchFiles(): void {
  const { mkdir } = fs;
  const { open, rename } = fs.promises;
  Object.assign(fs, {
    mkdir(path: string, done: fs.NoParamCallback) {
      mkdir(path, (error) => {
        if (path.endsWith('.lock')) reach(error ? 'lock refused' : 'lock held');
        done(error);
      });
    },
  });
  fs.promises.open = async (path, ...rest) => {
    const file = await open(path, ...rest);
    if (String(path).endsWith('.tmp')) reach('draft empty');
    return file;
  };
  fs.promises.rename = async (from, to) => {
    reach('draft written');
    await rename(from, to);
    reach('draft renamed');
  };
  syncBuiltinESMExports();
}

/** The driver announces a command before it sends it, and a reply before the caller sees it. */
function watchCommands(client: MongoClient): void {
  const onReply = new Map<number, Moment>();
  client.on('commandStarted', ({ command, requestId }) => {
    const target = command.insert ?? command.update;
    if (target === 'copy') {
      reach('rows about to be written');
      onReply.set(requestId, 'rows written');
    } else if (target === 'tidemark_hwm') {
      reach('mark about to be written');
      onReply.set(requestId, 'mark written');
    } else if (command.getMore && command.collection === 'items') onReply.set(requestId, 'more rows read');
  });
  client.on('commandSucceeded', ({ requestId }) => {
    const moment = onReply.get(requestId);
    if (moment) reach(moment);
  });
}

const client = new MongoClient(uri, { monitorCommands: true });
watchCommands(client);
watchFiles();
const connection = new MongoDB({ client, database: client.db().databaseName });
try {
  report({ rows: await copyItems(connection, storeOf(connection, folder), reach) });
} catch (error) {
  if (!(error instanceof TidemarkError)) throw error;
  report({ error: error.name, message: error.message });
} finally {
  await client.close();
}
