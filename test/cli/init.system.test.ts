import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Binary, BSON, Decimal128, Double, GridFSBucket, Long, MongoClient, ObjectId, UUID, type Db } from 'mongodb';
import { loadJob } from 'tidemark';
import { Postgres, PostgresHWMStore } from 'tidemark/postgres';
import { expect, it, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { runProgram, startCommand } from '../support/processes.js';
import { range } from '../support/reading.js';
import { startStandalone } from '../support/standalone.js';
import { tempFolder } from '../support/temp-folder.js';

const LONG_NAME = 'é'.repeat(40);
const ODD_NAMES = ['Users', 'users', 'a..b', 'a.', `${LONG_NAME}1`, `${LONG_NAME}2`];
const ODD_FOR_TABLES = [...ODD_NAMES, `it's "x": #1, {y}`, 'null', '007', 'pg_class', 'orders_pkey'];
const ODD_FOR_DISKS = [...ODD_NAMES, 'a', 'a/b', 'a_b', 'tab\there'];

function put(db: Db, name: string, ...documents: object[]) {
  // The driver would replace a null id.
  return db.collection<any>(name).insertMany(documents, { forceServerObjectId: true });
}

async function project(uri: string) {
  const cwd = await tempFolder();
  const init = (...args: string[]) => runProgram('cli/main.ts', ['init', ...args], { cwd, env: { MONGODB_URI: uri } });
  const read = (path: string) => readFile(join(cwd, path), 'utf8');
  const edit = async (path: string, change: (text: string) => string) => {
    const text = change(await read(path));
    await writeFile(join(cwd, path), text);
    return text;
  };
  /** Runs the job, which must succeed, and gives its warnings. */
  const run = async (path = 'job.yml') => {
    const warnings: string[] = [];
    const job = await loadJob(join(cwd, path), { logger: { warn: (text) => void warnings.push(text) } });
    const { streams } = await job.run().finally(() => job.close());
    expect(streams.flatMap((stream) => (stream.ok ? [] : `${stream.name}: ${stream.error.message}`))).toEqual([]);
    return warnings.join('\n');
  };
  return { cwd, init, read, edit, run };
}

/** What real databases hold. */
async function oddDatabase(names: readonly string[]) {
  const source = await freshDatabase();
  const { db } = source;
  await Promise.all([
    db.createCollection('empty'),
    db.createCollection('capped', { capped: true, size: 4096, max: 2 }),
    db.createCollection('clustered', { clusteredIndex: { key: { _id: 1 }, unique: true } }),
    db.createCollection('folded', { collation: { locale: 'en', strength: 2 } }),
    db.createCollection('readings', { timeseries: { timeField: 'at' } }),
    db.createCollection('paid', { viewOn: 'orders', pipeline: [{ $match: { n: 1 } }] }),
    db.createCollection('tags', { viewOn: 'orders', pipeline: [{ $unwind: '$tags' }, { $project: { tags: 1 } }] }),
  ]);
  await Promise.all([
    put(
      db,
      'orders',
      { _id: 1, n: 1, note: null, tags: ['a', 'b'], address: { city: 'Oslo', zip: 1 }, total: new Decimal128('1.50') },
      {
        _id: 2,
        n: Long.fromInt(2),
        tags: [],
        address: { zip: new Double(2), city: 'Rome' },
        key: new Binary(Buffer.from('k'), 128),
      },
    ),
    put(db, 'mixed', ...[null, 1, 'a', new ObjectId(), { a: 1, b: 2 }, { b: 2, a: 1 }].map((_id) => ({ _id }))),
    put(db, 'fraction', { _id: 1 }, { _id: 1.5 }, { _id: 2 }),
    put(db, 'texts', { _id: 'a' }, { _id: 'b\0' }, { _id: 'c' }),
    put(db, 'bytes', { _id: new Binary(Buffer.from('k'), 0) }, { _id: new Binary(Buffer.from('k'), 128) }),
    put(db, 'uuids', { _id: new UUID() }),
    put(db, 'reserved', { _id: 1, _rescued: 'mine', _deleted: true, _Version: 2 }),
    put(db, 'wide', Object.fromEntries(range(1700).map((n) => [`f${n}`, `a text of some length ${n}`]))),
    put(db, 'capped', { _id: 1 }, { _id: 2 }),
    put(db, 'clustered', { _id: 'a' }, { _id: 'b' }),
    put(db, 'folded', { _id: 'a' }),
    put(db, 'readings', { _id: new ObjectId(), at: new Date(0), value: 1 }),
    put(db, 'tidemark_hwm', { _id: 'another job' }),
    ...names.map((name) => put(db, name, { _id: 1, name })),
    new Promise((done) =>
      new GridFSBucket(db).openUploadStream('file').end(Buffer.alloc(300_000, 1)).on('finish', done),
    ),
  ]);
  return source;
}

/** What no sample has shown. */
async function surprise(db: Db) {
  await put(
    db,
    'orders',
    { _id: 3, n: 'three', extra: true },
    { _id: 4, n: new Double(4), tags: ['a\0b'] },
    { _id: 5, n: null },
    { _id: 2 ** 32 },
  );
  await put(db, 'empty', { _id: 'first', n: 1 });
  await put(db, 'capped', { _id: 3 });
  await db.collection<any>('folded').deleteOne({ _id: 'a' });
  await put(db, 'folded', { _id: 'A' });
}

it('copies an odd database into PostgreSQL, and goes on through surprises', async () => {
  const [{ uri, db }, target] = await Promise.all([oddDatabase(ODD_FOR_TABLES), freshPostgres()]);
  const { init, read, run } = await project(uri);
  const { stdout, stderr, code } = await init('--to', target.uri, '--json');
  expect({ stderr, code }).toEqual({ stderr: '', code: 0 });
  await run();
  await surprise(db);
  expect(await run()).toMatch(/U\+FFFD/);

  const { streams } = JSON.parse(stdout);
  expect(streams).toHaveLength(28);
  for (const { collection, target: table } of streams) {
    const [{ count }] = await target.sql(`select count(*)::int from ${table.startsWith('"') ? table : `"${table}"`}`);
    expect([collection, count]).toEqual([collection, await db.collection(collection).countDocuments()]);
  }
  expect(await target.sql('select _id, n, _rescued from orders where _id > 2 order by 1')).toEqual([
    { _id: '3', n: null, _rescued: { _id: 3, n: 'three', extra: true } },
    { _id: '4', n: '4', _rescued: null },
    { _id: '5', n: null, _rescued: null },
    { _id: '4294967296', n: null, _rescued: null },
  ]);
  expect(await target.sql(`select _rescued->>'_rescued' as own from reserved`)).toEqual([{ own: 'mine' }]);
  expect(await target.sql(`select f0, _rescued->>'f1699' as last from wide`)).toEqual([
    { f0: 'a text of some length 0', last: 'a text of some length 1699' },
  ]);
  expect(await read('job.yml')).toContain('# A view has no change stream, so each run overwrites');
});

it('makes a copy in MongoDB that has the bytes of its source', async () => {
  const [{ uri, db }, target] = await Promise.all([oddDatabase(['Users', 'users', 'a..b', 'end.']), freshDatabase()]);
  const { init, run } = await project(uri);
  const { streams } = JSON.parse((await init('--to', target.uri, '--json')).stdout);
  await run();
  await surprise(db);
  await run();
  const contents = async (side: Db, name: string) => {
    const documents = await side.collection(name).find({}, { promoteValues: false }).toArray();
    // The fields at the top follow the schema's order.
    return documents
      .map((each) =>
        BSON.EJSON.stringify(
          Object.entries(each).sort(([a], [b]) => (a < b ? -1 : 1)),
          { relaxed: false },
        ),
      )
      .sort();
  };
  for (const { collection } of streams.filter((stream: any) => stream.collection !== 'tags'))
    expect(await contents(target.db, collection), collection).toEqual(await contents(db, collection));
  expect(await target.db.collection('tags').countDocuments({ _sourceId: 1 })).toBe(2);
});

it('gives each collection a folder and a schema file of its own, on any disk', async () => {
  const { uri, db } = await oddDatabase(ODD_FOR_DISKS);
  const { cwd, init, run } = await project(uri);
  const { stdout } = await init('--to', 'lake ${X}', '--dir', 'my job');
  expect(stdout).toMatch(/run 'my job\/job.yml' --follow\n {2}npx tidemark status 'my job\/job.yml'\n$/);
  await surprise(db);
  await run('my job/job.yml');
  for (const folder of ['lake ${X}', 'my job/schemas'])
    expect(new Set((await readdir(join(cwd, folder))).map((name) => name.toLowerCase().replace(/\.$/, ''))).size).toBe(
      27,
    );
});

it('warns of a new collection, and adds it and new fields without touching the edits', async () => {
  const [{ uri, db }, target] = await Promise.all([freshDatabase(), freshPostgres()]);
  await Promise.all([
    put(db, 'users', { _id: 1, n: 1, items: [{ sku: 'a' }], secret: 'x' }),
    put(db, 'logs', { _id: 1 }),
  ]);
  const { init, read, edit, run } = await project(uri);
  expect((await init('--to', target.uri, '--except', 'logs')).stdout).toMatch(
    /run job.yml --follow\n {2}npx tidemark verify job.yml\n$/,
  );
  const job = await edit(
    'job.yml',
    (text) =>
      `${text.replace('source: users,', 'source: users, pipeline: [{ $unset: secret }],').replace('target: users }', 'target: crm.people } # mine')}# the end`,
  );
  await edit('schemas/users.json', (text) =>
    text
      .replace('"n", "type": "integer"', '"n", /* wider */ "type": "long"')
      .replace(/.*"secret".*\n/, '')
      .replace(/\n\] \}/, ' // last$&'),
  );
  expect(await run()).toBe('');

  await Promise.all([
    put(db, 'users', { _id: 2, n: 'two', age: 7, items: [{ sku: 'b', qty: 2 }] }),
    ...['Users', 'people', 'cache'].map((name) => put(db, name, { _id: name })),
  ]);
  expect(await run()).toMatch(/3 collections without a stream .*"Users", "cache", "people".*init --update/);
  const { stdout, stderr } = await init('--update', '--except', 'cache');
  expect([stdout, stderr]).toEqual([expect.stringContaining('Added to schemas/users.json: age, items.qty'), '']);
  const updated = await read('job.yml');
  expect(updated.replace(', cache]', ']').replace(/(?<=# mine\n)[^]*(?=# the end)/, '')).toBe(job);
  expect(updated).toMatch(/schemas\/Users_\w{8}\.json[^]*target: crm\.people_\w{8}/);
  expect(await read('schemas/users.json')).toMatch(
    /\/\* wider \*\/ "type": "long"[^]*, \/\/ last\n {2}\{ "name": "age"/,
  );

  await put(db, 'users', { _id: 3, age: 8, items: [{ qty: 3 }] });
  expect(await run()).not.toMatch(/without a stream|did not fit/);
  expect(await target.sql('select age, items from crm.people where _id = 3')).toEqual([
    { age: 8, items: [{ qty: 3 }] },
  ]);
  expect(await target.sql('select _id from crm."Users"')).toEqual([{ _id: 'Users' }]);
  expect((await init('--update')).stdout).toMatch(
    /^Some documents do not fit.*\n {2}users: n has the string "two".*\n$/,
  );
  await db.collection('users').deleteOne({ n: 'two' });
  expect((await init('--update')).stdout).toBe('job.yml is up to date.\n');
});

it('adds only what is named to a job that is not for the whole database, also in JSON', async () => {
  const { uri, db } = await freshDatabase();
  await Promise.all(['a', 'b', 'c'].map((name) => put(db, name, { _id: 1, n: 1 })));
  const { cwd, init, read, run } = await project(uri);
  const stream = {
    reader: { source: 'a', dfSchema: '_id INT', options: { unknownFields: 'warn' } },
    writer: { path: 'out/a' },
  };
  await writeFile(
    join(cwd, 'job.yml'),
    JSON.stringify(
      { connection: { uri }, store: { path: 'state' }, defaults: { writer: { format: 'jsonl' } }, streams: [stream] },
      null,
      '\t',
    ),
  );
  expect((await init('--update')).stderr).toContain('The schema of "a" lacks "n"');
  await init('--update', 'b');
  expect(JSON.parse(await read('job.yml')).streams).toMatchObject([stream, { writer: { path: 'out/b' } }]);
  expect(await run()).not.toContain('without a stream');
  expect(await readdir(join(cwd, 'out'))).toEqual(['a', 'b']);
});

it('writes no password, and nothing at all when it refuses', async () => {
  const [{ uri, db, name }, target] = await Promise.all([freshDatabase(), freshPostgres()]);
  await Promise.all(['a', 'b'].map((each) => put(db, each, { _id: 1 })));
  const { cwd, init, read } = await project(uri);
  await mkdir(join(cwd, 'schemas'));
  await writeFile(join(cwd, 'schemas/b.json'), 'mine');
  const refusals = [
    [['--to', `mongodb://${new URL(uri).host}/${name}?directConnection=true`], 'is the source itself'],
    [['--to', 'out'], 'b.json exists already'],
    [['aa', '--to', 'out'], 'Did you mean "a"'],
    [['--to', '"postgresql://127.0.0.1/warehouse"'], 'starts with a quote'],
    [['--to', 'TARGET_URI=mongodb://127.0.0.1/copy'], 'NAME='],
    [['--to', '$TARGET_URI'], 'has not been filled in'],
    [['--to', '%TARGET_URI%'], 'has not been filled in'],
    [['--to', 'postgresql//127.0.0.1/warehouse'], 'neither a folder nor a URI'],
    [['--to', 'etl:hunter2@127.0.0.1/warehouse'], 'neither a folder nor a URI'],
  ] as const;
  expect(await Promise.all(refusals.map(([args]) => init(...args)))).toMatchObject(
    refusals.map(([, fault]) => ({ code: 2, stderr: expect.stringContaining(fault) })),
  );
  expect([await readdir(cwd, { recursive: true }), await read('schemas/b.json')]).toEqual([
    ['schemas', 'schemas/b.json'],
    'mine',
  ]);

  await target.sql('create table a (_id int)');
  const { stdout, stderr } = await init('a', '--to', target.uri.replace('@', ':hunter2@'));
  expect([stdout, stderr]).toEqual([
    expect.stringMatching(/Copies to: postgres\w*:\/\/127.0.0.1:\d+\/test_\w+\n[^]*Set TARGET_URI/),
    expect.stringContaining('has "a" already'),
  ]);
  expect(await read('job.yml')).toContain('uri: ${TARGET_URI}');
  expect(stdout + stderr + (await read('job.yml'))).not.toMatch(/hunter2|wholeDatabase/);
});

it('gives a collection that is named like a URL a target that a run takes', async () => {
  const [{ uri, db }, postgres, mongo] = await Promise.all([freshDatabase(), freshPostgres(), freshDatabase()]);
  await Promise.all(['https://shop.example/a', 'ab:\\c'].map((name) => put(db, name, { _id: 1 })));
  for (const to of [postgres.uri, mongo.uri, 'lake']) {
    const { cwd, init, run } = await project(uri);
    const { stdout } = await init('--to', to, '--json');
    await run();
    const { target, streams } = JSON.parse(stdout);
    if (to === 'lake') expect(target).toBe(join(cwd, 'lake'));
    if (to === mongo.uri) expect(await mongo.db.collection(streams[1].target).countDocuments()).toBe(1);
    if (to === postgres.uri)
      expect(await postgres.sql(`select _id::int from ${streams[1].target}`)).toEqual([{ _id: 1 }]);
  }
});

it('overwrites with snapshots from a standalone server, and says why', async () => {
  const [server, target] = await Promise.all([startStandalone(), freshPostgres()]);
  const client = new MongoClient(server.uri);
  onTestFinished(() => client.close().finally(server.stop));
  const db = client.db('shop');
  await Promise.all([put(db, 'a', { _id: 1 }, { _id: 2 }), put(db, 'totals', { _id: null, n: 2 })]);
  const { init, read, run } = await project(`${server.uri}shop`);
  expect((await init('--to', target.uri)).stdout).toContain('npx tidemark run job.yml\n');
  expect(await read('job.yml')).toContain('# A standalone server has no change stream');
  await run();
  await db.collection<any>('a').deleteOne({ _id: 1 });
  await run();
  expect(await target.sql('select _id, n from a, totals')).toEqual([{ _id: '2', n: 2 }]);
  await put(db, 'later', { _id: 1 });
  expect((await init('--update')).stdout).toContain('npx tidemark run job.yml\n');
});

it('says once which indexes a copy in MongoDB will lack', async () => {
  const [{ uri, db }, target] = await Promise.all([freshDatabase(), freshDatabase()]);
  await Promise.all([
    put(db, 'plain', { _id: 1 }),
    ...['a', 'b'].map((name) => db.collection(name).createIndex({ n: 1 })),
  ]);
  const { stdout } = await (await project(uri)).init('--to', target.uri);
  expect(stdout.match(/Indexes.*/g)).toEqual([
    'Indexes are not copied unless you set copyIndexes: true. These have some: a, b',
  ]);
});

it('gives a way out that works, when a later id stops a stream', async () => {
  const [{ uri, db }, target] = await Promise.all([freshDatabase(), freshPostgres()]);
  const later = { zero: 'b\0', number: 1 };
  await Promise.all(Object.keys(later).map((name) => put(db, name, { _id: 'a' })));
  const { cwd, init, edit, run } = await project(uri);
  await init('--to', target.uri);
  await Promise.all(Object.entries(later).map(([name, _id]) => put(db, name, { _id })));
  const job = await loadJob(join(cwd, 'job.yml'), { logger: { warn: () => {} } });
  const connection = new Postgres({ uri: target.uri });
  const store = new PostgresHWMStore({ connection });
  onTestFinished(() => job.close().finally(() => connection.close()));
  for (const stream of (await job.run()).streams) {
    const [, any] = /file: ("type".*\})\).*remove it.*hwm reset/.exec(stream.ok ? '' : stream.error.message)!;
    await edit(`schemas/${stream.name}.json`, (text) => text.replace(/"_id".*/, `"_id", "nullable": false, ${any} },`));
    await target.sql(`drop table if exists ${stream.name}`);
    await store.reset(stream.name);
  }
  await run();
  expect(await target.sql('select _id from zero union all select _id from number')).toHaveLength(4);
});

it('says what to install', async () => {
  const { uri, db } = await freshDatabase();
  const [cwd, target] = await Promise.all([tempFolder(), freshPostgres(), put(db, 'a', { _id: 1 })]);
  const preload = encodeURIComponent(`import Module from 'node:module';
    const load = Module._load;
    Module._load = (name, ...rest) => {
      if (!/^pg(-copy-streams)?$/.test(name)) return load(name, ...rest);
      throw Object.assign(new Error("Cannot find module '" + name + "'"), { code: 'MODULE_NOT_FOUND' });
    };`);
  const { output, ended } = startCommand(['init', '--uri', uri, '--to', target.uri], { cwd, preload });
  expect([await ended, output.stdout]).toEqual([
    0,
    expect.stringContaining('Next:\n  npm install pg pg-copy-streams\n'),
  ]);
});
