import { identifier } from '../../../postgres/names.js';
import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import { overwrites } from '../../if-exists.js';
import { currentRole } from '../catalog.js';
import type { Chunk } from '../chunks.js';
import { catalogName, columnTypeOf } from '../copy/column-types.js';
import { COPY_HEADER, COPY_TRAILER } from '../copy/encoder.js';
import { idFieldsIn, type TablePlan, type TableSpec } from '../plan.js';
import { copyBytes, type Rows } from '../rows.js';
import type { Session } from '../session.js';

const WORK_MEM = '32MB';

/** Holds the frame's rows, or those that it has for the child table of this index. */
export function frameTable(child?: number): string {
  return `pg_temp.tidemark_frame${child ?? ''}`;
}

/** Whether a field that a row lacks keeps the value that the table has. */
export function keepsLacking(spec: TableSpec): boolean {
  const { operationType, ifExists } = spec.options;
  return operationType === 'update' && !spec.followsChanges && !overwrites(ifExists) && idFieldsIn(spec).length > 0;
}

/** The input of a `COPY` in which each row ends with a bit for each field that it lacks, and then for each child's. */
function withLacking(rows: Rows): Buffer {
  const size = Math.ceil((rows.width + rows.children.length) / 8);
  const output = Buffer.alloc(rows.bytes.length + (4 + size) * rows.count);
  let at = COPY_HEADER.copy(output);
  for (let row = 0; row < rows.count; row++, at += size) {
    const [start, end] = [rows.startOf(row, 0), rows.endOf(rows.startOf(row, rows.width - 1))];
    at = output.writeInt32BE(size, copyBytes(rows.bytes, start, end, output, output.writeInt16BE(rows.width + 1, at)));
    for (let bit = 0; bit < rows.width + rows.children.length; bit++) {
      const lacks = bit < rows.width ? rows.lacks(row, bit) : rows.children[bit - rows.width].lacks?.[row];
      if (lacks) output[at + (bit >> 3)] |= 1 << (bit & 7);
    }
  }
  COPY_TRAILER.copy(output, at);
  return output;
}

async function checkTemporaryTables(session: Session, target: string): Promise<void> {
  const [{ may, isReadOnly, database }] = await session.rows<{ may: boolean; isReadOnly: boolean; database: string }>(
    `select has_database_privilege(current_database(), 'temporary') as may, current_database()::text as database,
      current_setting('transaction_read_only')::bool as "isReadOnly"`,
  );
  if (may && !isReadOnly) return;
  const fault = isReadOnly
    ? 'this session is read-only. Connect to the primary, with default_transaction_read_only off'
    : `the user may not make one. Run: ${printable(`GRANT TEMPORARY ON DATABASE ${identifier(database)} TO ${await currentRole(session)}`)}`;
  throw new ConfigError(`${printable(target)}: comparing needs a temporary table, and ${fault}.`, {
    reason: 'privilegeMissing',
    facts: { target },
  });
}

/**
 * Readies the server to group and join the whole of both sides, which it does in parts that fit `work_mem`. With the
 * default of 4 MB, or without knowing that the ids are distinct, it splits the parts again and again as the table grows.
 */
export async function prepareFullComparison(
  session: Session,
  { ids }: TablePlan,
  children: readonly TablePlan[],
): Promise<void> {
  await session.run(
    `select set_config('work_mem', '${WORK_MEM}', true) where pg_size_bytes(current_setting('work_mem')) < pg_size_bytes('${WORK_MEM}')`,
  );
  const analyze = (table: string, key: TablePlan['ids']): Promise<unknown> =>
    session.run(`analyze ${table} (${key.map(({ index }) => `c${index}`)})`);
  if (ids.length > 0) await analyze(frameTable(), ids);
  for (const [i, child] of children.entries()) await analyze(frameTable(i), child.ids);
}

/** Makes a table that ends with the transaction, and gives the `COPY` that fills it. */
async function makeTable(session: Session, name: string, spec: TableSpec, isNumbered = false): Promise<string> {
  const idFields = idFieldsIn(spec);
  const types = spec.schema.fields.map(({ name, type }) => columnTypeOf(type, idFields.includes(name)));
  const columns = types.map((type, index) => [`c${index}`, catalogName(type)]);
  if (keepsLacking(spec)) columns.push(['lacks', 'bytea']);
  const names = columns.map(([name]) => name);
  if (isNumbered) columns.push(['n', 'bigint generated always as identity (minvalue 0)']);
  await session.run(`create temporary table ${name} (${columns.map((each) => each.join(' '))}) on commit drop`);
  return `copy ${name} (${names}) from stdin (format binary)`;
}

/**
 * Copies a whole frame, in the types that we send, into temporary tables: its own rows, and those of `children`. It gives
 * each chunk on, and reads the next while the server is busy with it. If it `isNumbered`, the column `n` has each row's place.
 */
export async function* stageFrame(
  session: Session,
  spec: TableSpec,
  chunks: AsyncIterable<Chunk>,
  { children = [], isNumbered = false }: { children?: readonly TableSpec[]; isNumbered?: boolean },
): AsyncGenerator<Chunk> {
  await checkTemporaryTables(session, spec.target);
  const own = await makeTable(session, frameTable(), spec, isNumbered);
  const ofChildren: string[] = [];
  for (const [i, child] of children.entries()) ofChildren.push(await makeTable(session, frameTable(i), child));

  let copying: Promise<unknown> | undefined;
  const send = async (statement: string, bytes: Buffer): Promise<void> => {
    await copying;
    const sent = new Promise<void>((resolve) => (session.onRowsSent = resolve));
    copying = session.copy(statement, bytes);
    await Promise.race([sent, copying]);
  };
  for await (const chunk of chunks) {
    await send(own, keepsLacking(spec) ? withLacking(chunk.rows) : chunk.rows.toCopy());
    for (const [i, statement] of ofChildren.entries()) {
      const rows = chunk.rows.children[i]?.rows;
      if (rows?.count) await send(statement, rows.toCopy());
    }
    yield chunk;
  }
  await copying;
}
