import type { Schema } from '../src/schema/schema.js';
import { spelling } from '../src/schema/spelling.js';
import { DURATION_FORMS, millisecondsOf } from '../src/support/duration.js';
import { quote } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import type { JobContext } from './context.js';
import { connectorOf } from './destinations.js';
import type { StreamSection } from './job-schema.js';
import type { Places } from './places.js';
import type { StreamStatus } from './results.js';

/** What a stream does by itself. */
export interface Policy {
  readonly evolves?: boolean;
  readonly resyncs?: boolean;
  /** Under `follow`, from the start of one run to the next, for a stream that follows no changes. */
  readonly everyMs?: number | undefined;
  readonly verify?: { readonly everyMs: number; readonly repair: boolean } | undefined;
}

function intervalIn(section: { readonly every?: string }, places: Places): number | undefined {
  if (section.every === undefined) return undefined;
  const ms = millisecondsOf(section.every);
  if (ms) return ms;
  throw places.refusal(section, 'every', `every cannot be ${quote(section.every)}. Give ${DURATION_FORMS}.`);
}

/** A default is for the streams that can have it. A stream's own key must suit it. */
export function policyOf(
  section: StreamSection,
  kind: StreamStatus['kind'],
  schema: Schema,
  context: JobContext,
): Policy {
  const { places, root } = context.file;
  const defaults = root.defaults ?? {};
  const isAsked = (section.onSchemaChange ?? defaults.onSchemaChange) === 'evolve';
  const evolves = isAsked && schema.rescuedColumn >= 0;
  if (isAsked && !evolves) {
    const fault = `evolve needs a schema that can keep what does not fit, and that of ${quote(section.reader.source)} cannot. Give it ${spelling(JOB, 'rescued')}, or give its stream onSchemaChange: rescue.`;
    if (section.onSchemaChange) throw places.refusal(section, 'onSchemaChange', fault);
    // One schema of the user's own need not stop the other streams.
    if (root.streams.length === 1) throw places.refusal(defaults, 'onSchemaChange', fault);
    places.warnAbout(section.reader, 'dfSchema', fault, 'optionIgnored');
  }

  if (kind === 'changes' && section.every !== undefined) {
    const fault = 'every is for a stream that follows no changes. Remove it, or set intervalMs in the strategy.';
    throw places.refusal(section, 'every', fault);
  }
  const interval = intervalIn(section.every === undefined ? defaults : section, places);
  const everyMs = kind === 'changes' ? undefined : interval;

  const obstacle = [
    !connectorOf(section.writer, context).capabilities.canVerify && 'its target cannot be compared with its source',
    kind === 'snapshot' && 'a snapshot falls behind its source between runs',
    kind === 'field' && everyMs === undefined && 'it has no every, and so runs only once',
  ].find(Boolean);
  if (obstacle && section.verify)
    throw places.refusal(
      section,
      'verify',
      `this stream cannot be verified on a schedule, since ${obstacle}. Remove verify.`,
    );
  const schedule = section.verify ?? defaults.verify;
  const verify = schedule && { everyMs: intervalIn(schedule, places)!, repair: schedule.repair ?? false };
  const resyncs = section.strategy?.onHistoryLost === 'resync';
  return { evolves, resyncs, everyMs, verify: obstacle ? undefined : verify };
}
