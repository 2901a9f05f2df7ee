import type { DataFrame } from '../../../batch/data-frame.js';
import type { RecordBatch } from '../../../batch/record-batch.js';
import type { DataType } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import { defaultLog } from '../../../support/logger.js';
import { isFirstTime } from '../../../support/once.js';
import { printable, quote } from '../../../support/text.js';
import type { Format } from '../formats/index.js';
import { isOwnFile } from '../own-files.js';
import type { Storage } from '../storage/storage.js';
import { isDecimalText, partsOf, pathsWhere } from './column-types.js';
import { DecimalFit, measurer, type Measure } from './decimal-fit.js';
import { changedTypes, sample } from './earlier-files.js';

const MAX_NAMED = 10;
/** How deep pyarrow reads a column, and the levels that each kind takes in the file. */
const NESTING = {
  parquet: { most: 98, struct: 1, array: 2, map: 2 },
  arrow: { most: 63, struct: 1, array: 1, map: 2 },
};

function levelsOf(type: DataType, format: keyof typeof NESTING): number {
  const { kind } = type.shape;
  if (kind !== 'struct' && kind !== 'array' && kind !== 'map') return 0;
  return NESTING[format][kind] + Math.max(0, ...partsOf(type).map(([, part]) => levelsOf(part, format)));
}

function listed(items: readonly string[], separator: string = ', '): string {
  const more = items.length > MAX_NAMED ? [`and ${items.length - MAX_NAMED} more`] : [];
  return [...items.slice(0, MAX_NAMED), ...more].join(separator);
}

/** Tells a writer's user, once each, of what will trouble the tools that read the folder. */
export class Advisor {
  private readonly decimalsNamed = new Set<string>();

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
    /** The names of the partition folders, from the top. */
    private readonly levels: readonly string[],
  ) {}

  /**
   * Passes the batches on. Nothing is said of an empty frame, which makes no file. `schema` is that of the files,
   * which lack the columns of partitions, and `keepsEarlier` is false for an overwrite.
   */
  async *watch(
    frame: DataFrame,
    schema: Schema,
    batches: AsyncIterable<RecordBatch>,
    keepsEarlier: boolean,
  ): AsyncGenerator<RecordBatch> {
    const logger = frame.provenance?.source.connection.logger ?? defaultLog;
    const warn = (text: string): void => logger.warn(`${printable(this.storage.location)}: ${text}`);
    const fits = new Map<string, DecimalFit>();
    const decimals = new Set(this.format === 'jsonl' ? [] : pathsWhere(schema, isDecimalText));
    const fitFor = (path: string): DecimalFit | undefined =>
      !decimals.has(path) || this.decimalsNamed.has(path) ? undefined : fits.set(path, new DecimalFit()).get(path);
    let measure: Measure | undefined;
    let isFirst = true;
    for await (const batch of batches) {
      if (isFirst && batch.numRows > 0) {
        isFirst = false;
        measure = measurer(batch.schema, fitFor);
        this.checkLimits(schema, warn);
        if (keepsEarlier) await this.checkEarlier(schema, warn);
      }
      measure?.(batch.storable(), 0, batch.numRows);
      yield batch;
    }
    this.reportDecimals(fits, warn);
  }

  private async checkEarlier(schema: Schema, warn: (text: string) => void): Promise<void> {
    if (!isFirstTime(this, `types ${JSON.stringify(schema)}`)) return;
    const files = await sample(this.storage, this.format).catch(() => []);
    this.checkLevels(files, warn);
    const changes = (await changedTypes(this.storage, this.format, schema, files)).map(
      ({ path, now, earlier, file }) => `${quote(path)} is ${now} now and ${printable(earlier)} in ${printable(file)}`,
    );
    if (changes.length === 0) return;
    warn(
      `types differ from the folder's earlier files: ${listed(changes, '; ')}. A tool that reads the folder as one table may round values or fail. ` +
        'Declare one type in dfSchema, and write the folder again with ifExists "overwrite" or use a new one.',
    );
  }

  private checkLevels(files: readonly string[], warn: (text: string) => void): void {
    const levelsIn = (file: string): string => file.replace(/[^/]*$/, '').replace(/=[^/]*/g, '');
    const own = this.levels.map((name) => `${name}/`).join('');
    const other = files.find((file) => isOwnFile(file, this.format) && levelsIn(file) !== own);
    if (other === undefined || !isFirstTime(this, 'levels')) return;
    warn(
      `partitionBy differs from that of the earlier file ${printable(other)}. A tool that reads the folder as one table may miss a column's values or fail. ` +
        'Keep the earlier partitionBy, or write the folder again with ifExists "overwrite", or use a new one.',
    );
  }

  private checkLimits(schema: Schema, warn: (text: string) => void): void {
    const { format } = this;
    if (format === 'jsonl') return;
    const unsaid = (topic: string, paths: readonly string[]): string =>
      listed(paths.filter((path) => isFirstTime(this, `${topic} ${path}`)).map(quote));
    const uuids =
      format === 'parquet' &&
      unsaid(
        'uuid',
        pathsWhere(schema, ({ shape }) => shape.kind === 'uuid'),
      );
    if (uuids) {
      warn(
        `Spark 3.5 cannot read Parquet's UUID type, which is that of ${uuids}. If Spark reads these files, declare t.uuidText() instead, or UUIDTEXT in a schema file.`,
      );
    }
    const tooDeep = schema.fields.filter(({ type }) => levelsOf(type, format) > NESTING[format].most);
    const deep = unsaid(
      'depth',
      tooDeep.map(({ name }) => name),
    );
    if (deep) {
      warn(
        `pyarrow refuses a file that nests as deep as ${deep}. Declare the deep part as t.any(), or ANY in a schema file, which is written as JSON text.`,
      );
    }
  }

  private reportDecimals(fits: ReadonlyMap<string, DecimalFit>, warn: (text: string) => void): void {
    const unsaid = [...fits].filter(([path, fit]) => fit.hasValues && !this.decimalsNamed.has(path));
    if (unsaid.length === 0) return;
    const remedies = unsaid.map(([path, fit]) => {
      this.decimalsNamed.add(path);
      const verdict = fit.verdict();
      return 'type' in verdict
        ? `declare ${quote(path)} as ${verdict.type}, which fits the values written`
        : `no t.decimal(p, s) fits ${quote(path)}, since ${verdict.obstacle}, so declare it as t.double().coerce() if it may be rounded`;
    });
    warn(
      `a decimal without a precision is written as text, on which sum() fails. To get numbers: ${listed(remedies, '; ')}.`,
    );
  }
}
