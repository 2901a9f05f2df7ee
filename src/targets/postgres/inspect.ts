import type { Inspection } from '../witness.js';
import type { Relation } from './catalog.js';
import { allColumns, type TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import type { Session } from './session.js';
import { Stage } from './stage.js';
import { sameId } from './statements.js';

/** A table or a partition that has a file of rows. */
interface Leaf {
  /** Its oid and its tablespace, since a move to another also gives it a new file. */
  readonly name: string;
  readonly sql: string;
  readonly file: string;
  readonly hasPages: boolean;
  readonly mayRead: boolean;
  /** True after `TRUNCATE`. `VACUUM FULL` and `ALTER TABLE` make a new file too, but count its rows for the indexes. */
  readonly beganEmpty: boolean;
}

interface Findings {
  readonly server: string;
  /** In 64 bits, the id after that of the latest transaction to have ended. */
  readonly horizon: string;
  readonly leaves: readonly Leaf[];
  /** By the index of an id, the transaction that wrote its row, a space and a hash of its values. */
  readonly stamps: Readonly<Record<number, string>>;
}

/** In the witness, the name of the latest transaction that is known to have written a row. */
const WRITER = 'writer';

/** A larger value is not read for each window, and its size stands for it. */
const MAX_BYTES = 32_768;

function stampOf(plan: TablePlan): string {
  const values = allColumns(plan).map(({ sql }) => {
    const size = `pg_column_size(t.${sql})`;
    return `case when ${size} > ${MAX_BYTES} then ${size}::text else t.${sql}::text collate "C" end`;
  });
  return `t.xmin::text || ' ' || to_hex(hashtext(array[${values}]::text))`;
}

const writerIn = (stamp: string): number => parseInt(stamp, 10);
const hashIn = (stamp: string): string | undefined => stamp.split(' ')[1];

const leavesOf = (oid: string): string => `
  with recursive tree(oid) as (select ${oid}::oid union select inhrelid from pg_inherits join tree on inhparent = tree.oid)
  select json_agg(json_build_object(
    'name', oid || '/' || reltablespace, 'sql', oid::regclass::text, 'file', relfilenode::text,
    'hasPages', pg_relation_size(oid) > 0, 'mayRead', has_table_privilege(oid, 'select') and has_schema_privilege(relnamespace, 'usage'),
    'beganEmpty', relhasindex and reltuples <= 0) order by oid)
  from tree join pg_class using (oid) where relkind = 'r'`;

/**
 * Stamps rows by their `xmin`, which replication and `VACUUM FULL` keep, and by their values, which a dump keeps.
 * The witness lists the files of the partitions that have rows, so that a `TRUNCATE` shows whatever has been written
 * since. Its latest transaction shows a restore even where every sampled row has been written again.
 */
export async function inspectTable(
  session: Session,
  plan: TablePlan,
  { oid }: Relation,
  earlier: string | undefined,
  ids: Rows | undefined,
): Promise<Inspection> {
  const stage = ids && new Stage(ids);
  const isSame = stage && sameId(plan, stage, [{ ...plan.ids[0], index: 0 }]);
  const stamps =
    stage && `(select json_object_agg(s.n, ${stampOf(plan)}) from ${stage.from} join ${plan.sql} t on ${isSame})`;
  const [found] = await session.rows<Findings>(
    `select extract(epoch from pg_postmaster_start_time())::text as server, pg_snapshot_xmax(pg_current_snapshot())::text as horizon,
      coalesce((${leavesOf(oid)}), '[]') as leaves, coalesce(${stamps ?? 'null'}, '{}'::json) as stamps`,
    stage?.values,
  );
  const files = new Map(earlier?.split(' ').map((entry) => entry.split(':') as [string, string]));
  const isTruncated = found.leaves.some(
    ({ name, file, beganEmpty }) => beganEmpty && (files.get(name) ?? file) !== file,
  );
  const horizon = Number(found.horizon);
  const lastWriter = Number(files.get(WRITER) ?? 0);
  const isRestored = lastWriter >= horizon;
  // A row has only the low 32 bits of its transaction's id.
  const sampled = Object.values(found.stamps).map((stamp) => horizon - ((horizon - writerIn(stamp)) >>> 0));
  const writer = Math.max(isRestored ? 0 : lastWriter, ...sampled);
  const filled = await withRows(session, found.leaves);
  return {
    witness: [`${WRITER}:${writer}`, ...filled.map(({ name, file }) => `${name}:${file}`)].join(' '),
    loss: isRestored ? 'targetRestored' : isTruncated ? 'targetEmptied' : undefined,
    rows: ids && {
      server: found.server,
      stamps: Array.from({ length: ids.count }, (_, index) => found.stamps[index]),
      // Transaction ids go round in 32 bits.
      mayBeOlder: (stamp, written) => ((writerIn(stamp) - writerIn(written)) | 0) < 0,
      isEqual: (stamp, written) => hashIn(stamp) === hashIn(written),
    },
  };
}

/** Pages may hold only deleted rows. Whether a whole table has rows is asked before each window. */
async function withRows(session: Session, leaves: readonly Leaf[]): Promise<Leaf[]> {
  const used = leaves.filter(({ hasPages }) => hasPages);
  if (leaves.length < 2 || used.length === 0) return used;
  const tests = used.map(({ sql, mayRead }) => (mayRead ? `exists(select from only ${sql})` : 'true'));
  const [{ answers }] = await session.rows<{ answers: boolean[] }>(`select to_json(array[${tests}]) as answers`);
  return used.filter((_, i) => answers[i]);
}
