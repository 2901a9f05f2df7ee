import type { Clock } from '../../src/support/clock.js';
import type { Log, Warning } from '../../src/support/logger.js';
import { plural } from '../../src/support/text.js';
import { worded } from '../../src/support/wording.js';

const SPAN_MS = 10_000;
const MAX_PER_SPAN = 3;

interface Span {
  count: number;
  last: Warning;
  readonly log: Log;
  readonly cancel: () => void;
}

/** Passes on the first few warnings of each reason, and then says how many more there were. */
export class WarningThrottle {
  private readonly spans = new Map<string, Span>();

  constructor(private readonly clock: Clock) {}

  warn(log: Log, warning: Warning): void {
    const { reason } = warning;
    let span = this.spans.get(reason);
    if (!span) {
      span = { count: 0, last: warning, log, cancel: this.clock.after(SPAN_MS, () => this.end(reason), true) };
      this.spans.set(reason, span);
    }
    span.last = warning;
    if (++span.count <= MAX_PER_SPAN) log.onWarning(warning);
  }

  close(): void {
    for (const reason of this.spans.keys()) this.end(reason);
  }

  private end(reason: string): void {
    const { count, last, log, cancel } = this.spans.get(reason)!;
    cancel();
    this.spans.delete(reason);
    const others = count - MAX_PER_SPAN - 1;
    if (others < 0) return;
    const more = others > 0 ? ` (And ${plural(others, 'more warning')} like this.)` : '';
    log.onWarning({ ...last, message: (audience) => worded(last.message, audience) + more });
  }
}
