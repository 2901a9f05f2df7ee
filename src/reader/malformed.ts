import { BSON } from 'mongodb';
import type { Fault, Mode } from '../batch/batch-decoder.js';
import { describeMismatch } from '../batch/mismatch-error.js';
import { documentEnd, idOf, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import type { Source } from '../mongodb/source.js';
import type { Audience } from '../support/wording.js';
import type { ReadOptionRules } from './options.js';
import { isFirstWarning } from './outgrown.js';

/** Tells the user of what a lenient mode has nulled or dropped: one warning for a run, and a call for each value. */
export class MalformedReporter {
  constructor(
    private readonly source: Source,
    private readonly options: ReadOptionRules,
    private readonly stats: { malformed: number },
    private readonly onDropped?: (documents: RawDocuments) => void,
  ) {}

  get mode(): Mode {
    return this.options.mode;
  }

  async report(input: BsonInput, faults: readonly Fault[]): Promise<void> {
    const { mode, onMalformed } = this.options;
    this.stats.malformed += new Set(faults.map(({ start }) => start)).size;
    if (faults.length > 0 && isFirstWarning(this.source, ['malformed'])) {
      const [{ start, mismatch }] = faults;
      const outcome =
        mode === 'permissive'
          ? 'Such values are nulled where the schema allows it, and their rows dropped where not'
          : 'Such rows are dropped';
      const { collection, connection } = this.source;
      const fault = `${describeMismatch(mismatch, { source: collection, id: idOf(input, start) })} ${outcome}`;
      const message = ({ isJob }: Audience): string =>
        isJob ? `${fault}.` : `${fault}; df.stats.malformed counts them, and options.onMalformed gets each.`;
      connection.logger.warn(message, 'malformedRows', { collection, path: mismatch.path });
    }
    const dropped = this.onDropped ? faults.filter(({ dropsRow }) => dropsRow).map(({ start }) => start) : [];
    if (dropped.length > 0) this.onDropped!({ input, starts: dropped });
    if (!onMalformed) return;
    for (const { start, mismatch } of faults) {
      const { path, expected, found } = mismatch;
      const document = BSON.deserialize(Buffer.from(input.bytes.subarray(start, documentEnd(input, start))), {
        validation: { utf8: false },
        bsonRegExp: true,
      });
      await onMalformed({ id: idOf(input, start), path, expected, found, document });
    }
  }
}
