import { Option, type Command } from 'commander';
import { restoreValue } from '../hwm-store/value-text.js';
import { FileHWMStore, HWMError, importOnetlHWMs } from '../index.js';
import type { HWM, HWMLease, HWMStore, MarkType, MarkValue } from '../index.js';
import { openStore } from '../jobs/job.js';
import { serverOf, serverOfStore, SOURCE_SERVER } from '../src/registry.js';
import { withoutUndefined } from '../src/support/objects.js';
import { quote, suggest } from '../src/support/text.js';
import { JOB, resyncCall } from '../src/support/wording.js';
import { cannotBeSet, changeFacts, changeText, withoutRunner } from './change-marks.js';
import { addCommand, jobOptions, withServer, type CommonFlags } from './common.js';
import { asUsage, blameUsage, log, print, printTable, toJson, UsageError } from './terminal.js';

interface StoreFlags extends CommonFlags {
  readonly store?: string;
  readonly storeCollection?: string;
  readonly storeTable?: string;
  readonly job?: string;
}

interface SetFlags extends StoreFlags {
  readonly source?: string;
  readonly expression?: string;
  readonly type?: MarkType;
}

const EXAMPLES: Record<MarkType, string> = {
  number: '1000',
  date: '2024-01-31T12:00:00Z',
  timestamp: '1700000000:1',
  objectId: '65b9a0000000000000000000',
  string: 'abc',
};

async function withStore(flags: StoreFlags, work: (store: HWMStore) => Promise<void>): Promise<void> {
  const { storeCollection: collection, storeTable: table, store: path, job } = flags;
  const server = table ? serverOfStore('table') : serverOf(path || job ? undefined : flags.uri);
  if (collection && server !== SOURCE_SERVER)
    throw new UsageError(`--store-collection is for MongoDB. For ${server.name}, pass --store-table.`);
  if (collection || server !== SOURCE_SERVER)
    return withServer(server, flags, (connection) =>
      work(asUsage(() => server.store!.open(connection, collection || table))),
    );
  if (!job) return work(asUsage(() => new FileHWMStore({ path })));
  const { store, close } = await openStore(job, jobOptions(flags)).catch(blameUsage);
  await work(store).finally(close);
}

function numberKindOf(text: string): string {
  if (/^-?\d+$/.test(text) && !Number.isSafeInteger(Number(text))) return 'long';
  return String(Number(text)) === text ? 'double' : 'decimal';
}

function valueFrom(text: string, type: MarkType): MarkValue {
  const whole = type === 'date' && /^\d{4}-\d\d-\d\d$/.test(text) ? `${text}T00:00:00Z` : text;
  const value = restoreValue({ [type === 'number' ? numberKindOf(text) : type]: whole });
  if (value === undefined)
    throw new UsageError(`${quote(text)} is no value of the type ${type}. Write it like ${EXAMPLES[type]}.`);
  return value;
}

async function noSuchMark(store: HWMStore, name: string): Promise<HWMError> {
  const names = (await store.list()).map((mark) => mark.name);
  const place = store instanceof FileHWMStore ? store.path : 'the store';
  return new HWMError(
    `There is no mark ${quote(name)} in ${place}. ${names.length > 0 ? suggest(name, names) : 'Name the store with --job or --store.'}`,
  );
}

/** The edge's own text is of no use to a reader. */
function shown(hwm: HWM): object {
  const { edge, ...mark } = hwm;
  return { ...mark, ...(mark.kind === 'changes' ? changeFacts(hwm) : { floor: edge?.floor }) };
}

function printMarks(marks: readonly HWM[], { json }: CommonFlags): void {
  if (json) return print(toJson(marks.map(shown)));
  if (marks.length === 0) return log('No marks. If you expected some, name the store with --job or --store.');
  const rows = marks.map((mark) => {
    const { name, kind, value, source, expression, revision, modifiedAt } = mark;
    return [name, kind === 'changes' ? changeText(mark) : value, source, expression, revision, modifiedAt];
  });
  printTable(['name', 'value', 'source', 'expression', 'revision', 'modified'], rows);
}

function printMark(mark: HWM, { json }: CommonFlags, lease?: HWMLease): void {
  const facts = { ...shown(mark), runner: lease?.runner, runnerSeenAt: lease?.renewedAt };
  if (json) return print(toJson(facts));
  printTable(['key', 'value'], Object.entries(withoutUndefined(facts)));
}

export function addHwmCommands(program: Command): void {
  const hwm = program.command('hwm').description('look at, move or reset stored marks');
  const command = (usage: string, description: string): Command =>
    addCommand(hwm, usage, description)
      .addOption(new Option('--job <file>', 'use the store of this job file').conflicts(['store', 'storeCollection']))
      .addOption(
        new Option(
          '--store <folder>',
          "a file store (default: TIDEMARK_HWM_STORE, then the user's data folder)",
        ).conflicts('storeCollection'),
      )
      .option('--store-collection <name>', 'a store in this collection of MongoDB')
      .addOption(
        new Option(
          '--store-table <name>',
          'a store in this table of PostgreSQL, at --uri or the PG* variables',
        ).conflicts(['job', 'store', 'storeCollection']),
      );

  command('list', 'list the current marks').action((flags: StoreFlags) =>
    withStore(flags, async (store) => printMarks(await store.list(), flags)),
  );

  command('show <name>', 'show one mark').action((name: string, flags: StoreFlags) =>
    withStore(flags, async (store) => {
      const mark = await store.get(name);
      if (!mark) throw await noSuchMark(store, name);
      printMark(mark, flags, mark.kind === 'changes' ? await store.getLease?.(name) : undefined);
    }),
  );

  command('history <name>', "list a mark's revisions, the newest first").action((name: string, flags: StoreFlags) =>
    withStore(flags, async (store) => {
      const history = await store.history(name);
      if (history.length === 0) throw await noSuchMark(store, name);
      printMarks(history, flags);
    }),
  );

  command('set <name> <value>', 'move a mark, so that the next run reads what lies above the value')
    .option('--source <collection>', 'for a new mark')
    .option('--expression <field>', 'for a new mark')
    .addOption(new Option('--type <type>', 'for a new mark').choices(Object.keys(EXAMPLES)))
    .action((name: string, text: string, flags: SetFlags) =>
      withStore(flags, async (store) => {
        const [current, [newest]] = await Promise.all([store.get(name), store.history(name)]);
        // After a reset the name is free for a mark on a field, which takes nothing over from the change mark.
        if (newest?.kind === 'changes' && (current || !flags.expression)) throw cannotBeSet(name);
        const last = newest?.kind === 'field' ? newest : undefined;
        const { source = last?.source, expression = last?.expression, type = last?.type } = flags;
        if (!source || !expression || !type)
          throw new UsageError(
            `There is no mark ${quote(name)} yet. To make one, pass --source, --expression and --type.`,
          );
        const { database, description, queryHash } = last ?? {};
        const mark = { name, database, source, expression, type, value: valueFrom(text, type), description, queryHash };
        printMark(await store.set({ ...mark, kind: 'field' }, current?.revision), flags);
      }),
    );

  command('reset <name>', 'make the next run a first run').action((name: string, flags: StoreFlags) =>
    withStore(flags, async (store) => {
      const [newest] = await store.history(name);
      if (!newest) throw await noSuchMark(store, name);
      const followsChanges = newest.kind === 'changes';
      await (followsChanges ? withoutRunner(store, name, () => store.reset(name)) : store.reset(name));
      const caveat = followsChanges
        ? ` Deletes that it had yet to deliver are forgotten, so unless the target is empty, run ${resyncCall(JOB, name)}.`
        : '';
      print(
        flags.json
          ? toJson({ name, reset: true })
          : `The mark ${quote(name)} is reset, so the next run ${followsChanges ? 'is a first run' : 'delivers every row again'}. Its history stays.${caveat}`,
      );
    }),
  );

  command('import-onetl <folder>', "take over the marks in onETL's YAML files")
    .option('--zone <zone>', 'the time zone of the machine that ran onETL')
    .action((folder: string, flags: StoreFlags & { zone?: string }) =>
      withStore(flags, async (store) => printMarks(await importOnetlHWMs(folder, store, { zone: flags.zone }), flags)),
    );
}
