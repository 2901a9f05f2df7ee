import { ConfigError, loadJob } from 'tidemark';
import { expect, it } from 'vitest';
import { errorOf, range, withItems } from '../support/reading.js';
import { jobFrom } from './job-files.js';

/** Loading connects to nothing. */
const JOB = `connection:
  keepAliveMs: 0
  uri: mongodb://127.0.0.1:1/shop
store:
  connection: { uri: "mongodb://127.0.0.1:1/shop" }
  collection: marks
streams:
  - reader:
      hint: _id_
      source: items
      dfSchema: _id INT, n INT
      where:
        n: 1
      pipeline:
        - $match: {}
        - $unset: x
      hwm:
        expression: _id
        name: first
        grace: 5
      options:
        mode: failfast
        batch_size: 10
        readPreference:
          tags: []
          mode: nearest
        partitioner:
          type: sample
          sizeMB: 1
    strategy:
      type: incrementalBatch
      step: 10
      start: 1
      stop: 50
      zone: UTC
    writer:
      options:
        ordered: true
        idFieldList: _id
        maxBatchSize: 7
        writeConcern:
          journal: true
          w: 2
      target: copy
  - writer:
      format: jsonl
      path: lake
    reader:
      source: others
      dfSchema: id INT
      hwm:
        name: second
        expression: id
`;

const refusalOf = (text: string) => errorOf(jobFrom(text));

it.each([
  ['uri: mongodb://127.0.0.1:1/shop', 'uri: shop', 'the uri is not valid'],
  ['uri: mongodb://127.0.0.1:1/shop', 'uri: mongodb://127.0.0.1:1', 'no database is named'],
  ['store:', '  port: 5\nstore:', 'port goes with host'],
  ['collection: marks', 'collection: a$b', 'collection must be'],
  ['collection: marks', 'path: state', 'Keep one of them'],
  ['source: items', 'source: a$b', 'source must be'],
  ['dfSchema: _id INT, n INT', 'dfSchema: _id INTT', 'INTT'],
  ['dfSchema: _id INT, n INT', 'dfSchema: { file: none.json }', 'Cannot read'],
  ['dfSchema: _id INT, n INT', 'dfSchema: { file: job.yml }', 'which should hold DDL'],
  ['dfSchema: _id INT, n INT', 'dfSchema: { file: "s3://a/b" }', 'is a URL'],
  ['n: 1', '$match: {}', 'where cannot start with'],
  ['$unset: x', '$out: x', 'which writes'],
  ['$unset: x', '$limit: 1', 'would leave out'],
  ['grace: 5', 'grace: soon', 'grace must be'],
  ['batch_size: 10', 'batch_size: 0', 'batchSize must be'],
  ['mode: nearest', 'mode: near', 'mode must be'],
  ['sizeMB: 1', 'sizeMB: -1', 'sizeMB must be'],
  ['sizeMB: 1', 'count: 1', 'is not an option here'],
  ['step: 10', 'step: 0', 'step must be'],
  ['start: 1', 'start: 60', 'lies above stop'],
  ['zone: UTC', 'zone: Mars', 'zone must be'],
  ['idFieldList: _id', 'idFieldList: a,a', 'names a field twice'],
  ['idFieldList: _id', 'idFieldList: $a', 'the id field'],
  ['maxBatchSize: 7', 'maxBatchSize: 0', 'maxBatchSize must be'],
  ['maxBatchSize: 7', 'ordered: false', 'given twice'],
  ['w: 2', 'w: 99', 'w must be'],
  ['target: copy', 'target: a$b', 'target must be'],
  ['path: lake', 'path: gs://lake', 'is a URL'],
  ['path: lake', 'target: lake', 'a writer has either'],
  ['name: second', 'name: first', 'two streams have the name'],
  ['expression: id', 'expression: di', 'is not in the schema'],
  ['hwm:\n        name: second', 'hwm:\n        description: none', 'hwm has no name'],
  ['batch_size: 10', 'batch_size: 10 // small', 'no comment in YAML'],
  ['step: 10', 'step: 10 // small', 'no comment in YAML'],
  ['expression: id', 'expression: id // the key', 'no comment in YAML'],
  ['uri: mongodb://127.0.0.1:1/shop', 'uri: mongodb://127.0.0.1:1/shop?maxPoolSize=x', '"maxPoolSize" is refused'],
  ['1/shop" }', '1/shop?nope=1" }', '"nope" is refused'],
  ['n: 1', 'n: { $gte: { $oid: zz } }', 'not valid Extended JSON'],
  ['$unset: x', '$match: { at: { $date: soon } }', 'not valid Extended JSON'],
  ['source: items', 'source: "items" // the shop', 'no comment in YAML'],
  ['source: items', '// the shop\n      source: items', 'no comment in YAML'],
  ['source: items', 'source:\u00a0items', 'no-break'],
  ['      source: items', '\u00a0\u00a0source: items', 'no-break'],
  ['connection: { uri: "mongodb://127.0.0.1:1/shop" }', 'connection: uri:\u00a0x', 'no-break'],
  ['connection:', '// nightly\nconnection:', 'no comment in YAML'],
  ['connection:', '```yaml\nconnection:', 'Markdown fence'],
])('gives the line at which %j became %j', async (from, to, cause) => {
  const line = JOB.slice(0, JOB.indexOf(from)).split('\n').length;
  const error = await refusalOf(JOB.replace(from, () => to));
  expect(error).toBeInstanceOf(ConfigError);
  expect(error.message).toContain(cause);
  expect(error.message.match(/job\.yml:\d+/g)).toEqual([`job.yml:${line}`]);
});

it.each([
  ['source: items', 'source: items // the shop', 'no comment in YAML'],
  ['n: 1', '// note: one\n        n: 1', 'no comment in YAML'],
  ['n: 1', 'name: x // note', 'no comment in YAML'],
  ['n: 1', 'n: { $lt: .inf }', 'is read as a text'],
  ['n: 1', 'n: { $gte: NaN }', 'is read as a text'],
])('warns at the line at which %j became %j', async (from, to, cause) => {
  const line = JOB.slice(0, JOB.indexOf(from)).split('\n').length;
  const warnings: string[] = [];
  await jobFrom(
    JOB.replace(from, () => to),
    { logger: { warn: (message) => void warnings.push(message) } },
  );
  expect(warnings).toEqual([expect.stringMatching(`job.yml:${line}: .*${cause}`)]);
});

it.each([
  ['batch_size: 10', 'batch_size: 0', 'options.batchSize'],
  ['mode: nearest', 'mode: near', 'options.readPreference.mode'],
  ['$unset: x', '$out: x', 'pipeline.1'],
  ['w: 2', 'w: 99', 'options.writeConcern.w'],
  ['path: lake', 'partitionBy: [id, _id]\n      path: lake', 'partitionBy.1.name'],
  ['path: lake', 'partitionBy: [""]\n      path: lake', 'partitionBy'],
  ['path: lake', 'partitionBy: [{ name: day, field: "" }]\n      path: lake', 'partitionBy.0.field'],
])('gives facts, and names no class, when %j became %j', async (from, to, option) => {
  const line = JOB.slice(0, JOB.indexOf(from)).split('\n').length;
  const error = await refusalOf(JOB.replace(from, () => to));
  expect(error).toMatchObject({ reason: 'invalidConfig', facts: { option, line } });
  expect(error.message).not.toMatch(/DBReader|DBWriter|FileDFWriter/);
});

it('names no class for a refused URI option', async () => {
  const { message } = await refusalOf(JOB.replace('1/shop" }', '1/shop?nope=1" }'));
  expect(message).toMatch(/job\.yml:\d+: the URI option "nope" is refused/);
});

it('offers only the options that a job file can give', async () => {
  const { message } = await refusalOf(JOB.replace('ordered: true', 'onUnstorable: error'));
  expect(message).toContain('Choose from: ifExists');
  expect(message).not.toContain('signal');
});

it('filters by a text that seems to end in a comment', async () => {
  const { uri, db, warnings } = await withItems(['Tom', 'Tom // Jerry'].map((url, _id) => ({ _id, url })));
  const text = PLAIN.replace(/where: \{.*?\}/, 'where: { url: Tom // Jerry }');
  await (await jobFrom(text, { uri, logger: { warn: (message) => void warnings.push(message) } })).job.run();
  expect([await db.collection('copy').find().toArray(), warnings.length]).toEqual([[{ _id: 1 }], 1]);
});

const COMMENTED = `// nightly
{ /* two
  lines */ "streams": [{
    "reader": { "source": "items", "dfSchema": "_id INT", // the ids
      "where": { "text": "a // b /* c */", "_id": 1 // one
    } },
    "writer": { "target": "copy" },
}] }`;
const PLAIN = `streams:
  - reader: { source: items, dfSchema: _id INT, where: { text: "a // b /* c */", _id: 1 } }
    writer: { target: copy }
`;

it.each([
  ['JSON with comments', COMMENTED],
  ['YAML in a fence', `\n\`\`\`yaml\n${PLAIN}\`\`\`\n`],
  ['JSON with comments in a fence', `~~~ jsonc\r\n${COMMENTED}\r\n~~~`],
])('takes %s, and keeps its lines', async (_, text) => {
  const { uri, db } = await withItems([1, 2].map((_id) => ({ _id, text: 'a // b /* c */' })));
  await (await jobFrom(text, { uri })).job.run();
  expect(await db.collection('copy').find().toArray()).toEqual([{ _id: 1 }]);
  const line = text.slice(0, text.indexOf('target')).split('\n').length;
  expect((await refusalOf(text.replace('target', 'targt'))).message).toContain(`job.yml:${line}: "targt"`);
});

it('warns of a filter whose accents are separate characters', async () => {
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  for (const form of ['NFC', 'NFD']) await jobFrom(JOB.replace('n: 1', 'n: payé'.normalize(form)), { logger });
  expect(warnings).toEqual([expect.stringMatching(/job.yml:13: .* has accents as separate characters/)]);
});

it('names a fence that has text around it', async () => {
  expect((await refusalOf(`Here is the job:\n\n\`\`\`yaml\n${PLAIN}\`\`\`\nEnjoy.`)).message).toContain(
    'job.yml:3: this is a Markdown fence',
  );
});

it('reads no more of a device than a file may hold', async () => {
  expect((await errorOf(loadJob('/dev/zero'))).message).toContain('larger than 1 MiB');
  expect((await refusalOf(JOB.replace('_id INT, n INT', '{ file: /dev/zero }'))).message).toContain(
    'larger than 256 MiB',
  );
});

it('refuses a job of very many keys, or of very many aliases', async () => {
  const keys = range(95_000).map((i) => `k${i}: 1\n`);
  expect((await refusalOf(keys.join(''))).message).toContain('job.yml:1: "k0" is not a key');
  const aliases = `streams: [{ reader: { where: { a: &a 1, b: [${'*a,'.repeat(50_000)} *b] } } }]`;
  expect((await refusalOf(aliases)).message).toContain('an item of b has no value');
});
