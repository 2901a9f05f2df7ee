import type { Log, Warning } from '../../src/support/logger.js';
import { LIBRARY, worded } from '../../src/support/wording.js';
import { plural } from '../../src/support/text.js';

const SPAN_MS = 10_000;
const MAX_PER_SPAN = 3;

interface Refrain {
  count: number;
  last: Warning;
  readonly logger: Log;
  readonly timer: NodeJS.Timeout;
}

/** Passes on the first few warnings of a kind, and then says how many more there were. */
export class Chorus {
  private readonly refrains = new Map<string, Refrain>();

  warn(logger: Log, warning: Warning): void {
    const kind = worded(warning.message, LIBRARY).split('"', 1)[0];
    let refrain = this.refrains.get(kind);
    if (!refrain) {
      refrain = { count: 0, last: warning, logger, timer: setTimeout(() => this.end(kind), SPAN_MS).unref() };
      this.refrains.set(kind, refrain);
    }
    refrain.last = warning;
    if (++refrain.count <= MAX_PER_SPAN) logger.onWarning(warning);
  }

  close(): void {
    for (const kind of this.refrains.keys()) this.end(kind);
  }

  private end(kind: string): void {
    const { count, last, logger, timer } = this.refrains.get(kind)!;
    clearTimeout(timer);
    this.refrains.delete(kind);
    const others = count - MAX_PER_SPAN - 1;
    if (others < 0) return;
    const more = others > 0 ? ` (And ${plural(others, 'more warning')} like this.)` : '';
    logger.onWarning({ ...last, message: (audience) => worded(last.message, audience) + more });
  }
}
