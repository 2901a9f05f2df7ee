import { readdirSync } from 'node:fs';
import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { Decimal128 } from 'mongodb';
import ts from 'typescript';
import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { freshDatabase } from '../support/database.js';
import { ROOT } from '../support/package.js';
import { freshPostgres } from '../support/postgres.js';
import { runProgram } from '../support/processes.js';
import { tempFolder } from '../support/temp-folder.js';
import { snippetsOf } from './manual.js';

it('compiles every TypeScript snippet of the manual', () => {
  const snippets = new Map(
    snippetsOf('ts').map(({ place, text }) => [join(ROOT, `${place.replace(':', '.')}.ts`), text]),
  );
  const { options } = ts.parseJsonConfigFileContent(
    ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile).config,
    ts.sys,
    ROOT,
  );
  const host = ts.createCompilerHost(options);
  const readFromDisk = host.getSourceFile;
  host.getSourceFile = (name, settings) =>
    snippets.has(name) ? ts.createSourceFile(name, snippets.get(name)!, settings) : readFromDisk(name, settings);
  const program = ts.createProgram([...snippets.keys()], options, host);
  const diagnostics = [...snippets.keys()]
    .map((name) => program.getSourceFile(name)!)
    .flatMap((file) => [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)]);
  expect([snippets.size > 10, ts.formatDiagnostics(diagnostics, host)]).toEqual([true, '']);
});

// The examples in folders have tests of their own.
it.each(readdirSync(join(ROOT, 'examples')).filter((name) => name.includes('.')))(
  'runs the example %s twice',
  async (name) => {
    const { db, uri } = await freshDatabase();
    await db
      .collection('orders')
      .insertOne({ status: 'paid', total: Decimal128.fromString('9.50'), updatedAt: new Date('2024-03-05Z') });
    await db.collection('orders').createIndex({ updatedAt: 1 });
    const { host, port, stop } = await startRedis();
    onTestFinished(stop);
    const env = { MONGODB_URI: uri, REDIS_URL: `redis://${host}:${port}`, TARGET_URI: (await freshPostgres()).uri };
    const options = { cwd: await tempFolder(), env };
    await cp(join(ROOT, 'examples', name), join(options.cwd, name));
    const run = () =>
      name.endsWith('.yml')
        ? runProgram('cli/main.ts', ['run', name], options)
        : runProgram(`examples/${name}`, [], options);
    expect(await run()).toEqual({ code: 0, stdout: expect.stringContaining('1 row'), stderr: '' });
    expect(await run()).toEqual({ code: 0, stdout: expect.stringContaining('0 rows'), stderr: '' });
  },
);
