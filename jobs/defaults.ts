import { CONNECTORS } from '../src/registry.js';
import type { JobSection, ReaderSection, StreamSection, WriterSection } from './job-schema.js';
import type { Places } from './places.js';
import { STRATEGIES } from './strategies.js';

type Defaults = NonNullable<JobSection['defaults']>;

export function hwmKindOf({ hwm }: ReaderSection): 'none' | 'changes' | 'field' {
  return !hwm ? 'none' : hwm.expression === undefined ? 'changes' : 'field';
}

/** The keys that may stand beside a writer's first. Undefined if it has none yet. */
export function keysBeside(section: WriterSection): string[] | undefined {
  const [first] = Object.keys(section);
  const lists = CONNECTORS.map(({ keys }) => Object.keys(keys)).filter((keys) => keys.includes(first));
  return lists.length > 0 ? lists.flat() : undefined;
}

/** The job with `defaults` written into each stream. */
export function withDefaults(job: JobSection, places: Places): JobSection {
  const { defaults } = job;
  if (!defaults) return job;
  return places.merge(job, {}, { streams: job.streams.map((stream) => completed(stream, defaults, places)) });
}

function completed(stream: StreamSection, defaults: Defaults, places: Places): StreamSection {
  // Only `options` is merged in turn. Half of one connection and half of another would name neither.
  const merged = <Part extends { readonly options?: object }>(
    own: Part,
    shared?: Partial<Part>,
    keys?: string[],
  ): Part => {
    if (!shared) return own;
    const options = own.options && shared.options && { options: places.merge(own.options, shared.options) };
    return places.merge(own, shared, options as Partial<Part> | undefined, keys);
  };
  const reader = merged(stream.reader, defaults.reader);
  const writer = merged(stream.writer, defaults.writer, keysBeside(stream.writer));
  const strategy = strategyOf(stream, defaults, places);
  return places.merge(stream, {}, { reader, writer, ...(strategy && { strategy }) });
}

/** The default strategy is for the streams that can have it, so that a view may stand among change streams. */
function strategyOf(
  { reader, strategy: own }: StreamSection,
  { strategy: shared }: Defaults,
  places: Places,
): StreamSection['strategy'] {
  if (!shared) return own;
  if (own) return own.type === shared.type ? places.merge(own, shared) : own;
  return STRATEGIES[shared.type].hwm === hwmKindOf(reader) ? shared : undefined;
}
