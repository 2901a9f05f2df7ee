import { MIB } from '../../support/limits.js';
import { catalogName } from './copy/column-types.js';
import type { PlannedColumn, TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import type { Session } from './session.js';
import type { Staged } from './stage.js';

/** Below this, parameters are as quick, and a follower's small windows leave nothing in the catalog. */
const MIN_BYTES = MIB;
const NAME = 'pg_temp.tidemark_stage';

/** Many rows as a relation `s`, in a table that ends with the transaction. The server reads it far sooner than arrays. */
export class StageTable implements Staged {
  readonly from = `${NAME} s`;
  /** Undefined until it is first needed. False for a user who may not make temporary tables. */
  private exists: boolean | undefined;

  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
  ) {}

  /** Whether it can take these rows, in which case it is empty. Call it outside any savepoint, which would keep old rows on disk. */
  async makeRoomFor(rows: Rows): Promise<boolean> {
    const { session, plan } = this;
    if (this.exists === false || rows.bytes.length < MIN_BYTES) return false;
    if (plan.columns.some(({ index }) => rows.anyLacks(index))) return false;
    if (this.exists) return session.run(`truncate ${NAME}`).then(() => true);
    const [{ may }] = await session.rows<{ may: boolean }>(
      `select has_database_privilege(current_database(), 'temporary') as may`,
    );
    const columns = plan.columns.map(({ index, sent }) => `c${index} ${catalogName(sent)}`);
    if (may) await session.run(`create temporary table ${NAME} (${columns.join(', ')}) on commit drop`);
    return (this.exists = may);
  }

  async fill(rows: Rows): Promise<void> {
    await this.session.copy(`copy ${NAME} from stdin (format binary)`, rows.toCopy());
  }

  value({ index, fit }: PlannedColumn): string {
    return fit.convert(`s.c${index}`);
  }

  lacks(): undefined {
    return undefined;
  }
}
