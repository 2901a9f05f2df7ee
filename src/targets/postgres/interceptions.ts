import type { Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable } from '../../support/text.js';
import { JOB, repairCall } from '../../support/wording.js';
import { hooksOf, mayHideRows } from './catalog.js';
import type { TablePlan } from './plan.js';
import type { Session } from './session.js';

const FACTS = {
  write: 'a trigger, a rule or a policy has kept rows from being written as they came',
  delete: 'a trigger, a rule or a policy has kept rows from being deleted',
  mark: 'a trigger, a rule or a policy has kept rows from being marked as deleted',
  hide: 'a row-level security policy may hide rows from the user, and those are neither updated nor deleted',
} as const;

/** Warns, once in a write, of each way in which the table has done other than it was told. */
export class Interceptions {
  private hides: boolean | undefined;

  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
    private readonly logger: Log,
  ) {}

  async note(kind: keyof typeof FACTS): Promise<void> {
    if (!isFirstTime(this, kind)) return;
    const { target, table } = this.plan;
    const hooks = table ? await hooksOf(this.session, table) : [];
    const known = hooks.length > 0 ? ` It has ${printable(hooks.join(', '))}.` : '';
    this.logger.warn(
      ({ isJob }) =>
        `${printable(target)}: ${FACTS[kind]}, so the table may differ from its source.${known} If that is not meant, change it and ${isJob ? `run ${repairCall(JOB)}` : 'repair the table with verify'}.`,
      'rowsIntercepted',
      { target, hooks },
    );
  }

  /** For ids that had no row. Nothing tells a row that a policy hides from one that is absent. */
  async noteUnmatched(): Promise<void> {
    const { table } = this.plan;
    this.hides ??= table?.hasRowSecurity === true && (await mayHideRows(this.session, table));
    if (this.hides) await this.note('hide');
  }
}
