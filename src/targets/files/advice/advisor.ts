import { posix } from 'node:path';
import type { RecordBatch } from '../../../batch/record-batch.js';
import type { DataType } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import type { Log } from '../../../support/logger.js';
import { isFirstTime } from '../../../support/once.js';
import { printable, quote } from '../../../support/text.js';
import { JOB_FILE, worded, type Audience, type Wording } from '../../../support/wording.js';
import type { Format } from '../formats/index.js';
import { isOwnFile } from '../file-names.js';
import type { Storage } from '../storage/storage.js';
import { hasVersions } from '../versioned-rows.js';
import { isVersioned } from '../versions.js';
import { caseClashes, isDecimalText, partsOf, pathsWhere } from './column-types.js';
import { DecimalFit, measurer, type Measure } from './decimal-fit.js';
import { differencesFrom, sample } from './earlier-types.js';

const MAX_NAMED = 10;
/** In Spark's schema JSON, which `init` writes, a UUID is named in the field's metadata. */
const REMOVE_NOTE = ' In a JSON schema file, also remove the "type" in the field\'s metadata.tidemark.';
/** How deep pyarrow reads a column, and the levels that each kind takes in the file. */
const NESTING = {
  parquet: { max: 98, struct: 1, array: 2, map: 2 },
  arrow: { max: 63, struct: 1, array: 1, map: 2 },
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

const IGNORED_CASE = 'DuckDB and Spark ignore it, so they fail, or give the values of one field for the other.';

function renameWith({ isJob }: Audience): string {
  return isJob ? 'a pipeline ($set, then $unset) and in dfSchema' : 'map() or a pipeline';
}

/** A folder of changes refuses an overwrite, and a new one gets the earlier rows only from a new first copy. */
function writeAgain(isOfChanges: boolean, { isJob }: Audience): string {
  if (!isOfChanges) return 'write the folder again with ifExists "overwrite" or use a new one';
  return isJob
    ? `write the folder anew with "tidemark resync ${JOB_FILE} --stream <name>"`
    : 'copy the source into a new folder, after store.reset() of its mark';
}

type Warn = (text: Wording, reason: string, facts: Record<string, unknown>) => void;

/** Warns, once each, of what will trouble the tools that read the folder. */
export class Advisor {
  private readonly decimalsNamed = new Set<string>();

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
    /** The names of the partition folders, from the top. */
    private readonly levels: readonly string[],
  ) {}

  /**
   * Passes the batches on. A write without rows makes no file, and gets no warning. `schema` is that of the files,
   * which lack the columns of partitions, and `keepsEarlier` is false for an overwrite.
   */
  async *watch(
    log: Log,
    schema: Schema,
    batches: AsyncIterable<RecordBatch>,
    keepsEarlier: boolean,
  ): AsyncGenerator<RecordBatch> {
    const target = this.storage.location;
    const warn: Warn = (text, reason, facts) =>
      log.warn((audience) => `${printable(target)}: ${worded(text, audience)}`, reason, { target, ...facts });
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
        this.checkLetterCase(schema, warn);
        if (keepsEarlier) await this.checkEarlier(schema, warn);
      }
      measure?.(batch.storable(), 0, batch.numRows);
      yield batch;
    }
    this.reportDecimals(fits, warn);
  }

  private async checkEarlier(schema: Schema, warn: Warn): Promise<void> {
    if (!isFirstTime(this, `types ${JSON.stringify(schema)}`)) return;
    const files = await sample(this.storage, this.format).catch(() => []);
    const isOfChanges = files.some((file) => isVersioned(posix.basename(file))) || hasVersions(schema);
    this.checkLevels(files, isOfChanges, warn);
    const found = await differencesFrom(this.storage, this.format, schema, files);
    const changes = found.filter((difference) => 'now' in difference);
    if (changes.length > 0) {
      const texts = changes.map(
        ({ path, now, earlier, file }) =>
          `${quote(path)} is ${now} now and ${printable(earlier)} in ${printable(file)}`,
      );
      warn(
        (audience) =>
          `types differ from the folder's earlier files: ${listed(texts, '; ')}. A tool that reads the folder as one table may round values or fail. ` +
          `Declare one type in dfSchema, and ${writeAgain(isOfChanges, audience)}.`,
        'typesDiffer',
        { changes },
      );
    }
    const clashes = found.filter((difference) => 'other' in difference);
    if (clashes.length > 0) {
      const texts = clashes.map(({ path, other, file }) => `${quote(path)} and ${quote(other)} of ${printable(file)}`);
      warn(
        (audience) =>
          `names differ from those of earlier files only in letter case: ${listed(texts, '; ')}. ${IGNORED_CASE} ` +
          `Give the field its earlier name, or a wholly different one, with ${renameWith(audience)}. Then ${writeAgain(isOfChanges, audience)}.`,
        'namesDifferInCase',
        { clashes },
      );
    }
  }

  private checkLetterCase(schema: Schema, warn: Warn): void {
    const clashes = caseClashes(schema).filter(({ path }) => isFirstTime(this, `case ${path}`));
    if (clashes.length === 0) return;
    const texts = clashes.map(({ path, other }) => `${quote(other)} and ${quote(path)}`);
    const butId = clashes.some(({ path, other }) => [path, other].includes('_id')) ? ', but not "_id",' : '';
    warn(
      (audience) =>
        `names differ only in letter case: ${listed(texts, '; ')}. ${IGNORED_CASE} ` +
        `Rename one of each pair${butId} with ${renameWith(audience)}. Then ${writeAgain(hasVersions(schema), audience)}.`,
      'namesDifferInCase',
      { clashes },
    );
  }

  private checkLevels(files: readonly string[], isOfChanges: boolean, warn: Warn): void {
    const levelsIn = (file: string): string => file.replace(/[^/]*$/, '').replace(/=[^/]*/g, '');
    const own = this.levels.map((name) => `${name}/`).join('');
    const other = files.find((file) => isOwnFile(file, this.format) && levelsIn(file) !== own);
    if (other === undefined || !isFirstTime(this, 'levels')) return;
    warn(
      `partitionBy differs from that of the earlier file ${printable(other)}. A tool that reads the folder as one table may miss a column's values or fail. ` +
        (isOfChanges
          ? 'Changes need a folder of their own, without partitions.'
          : 'Keep the earlier partitionBy, or write the folder again with ifExists "overwrite", or use a new one.'),
      'partitioningDiffers',
      { file: other },
    );
  }

  private checkLimits(schema: Schema, warn: Warn): void {
    const { format } = this;
    if (format === 'jsonl') return;
    const isNew = (topic: string) => (path: string) => isFirstTime(this, `${topic} ${path}`);
    const uuids = pathsWhere(schema, ({ shape }) => format === 'parquet' && shape.kind === 'uuid').filter(
      isNew('uuid'),
    );
    if (uuids.length > 0) {
      warn(
        ({ isJob }) =>
          `Spark 3.5 cannot read Parquet's UUID type, which is that of ${listed(uuids.map(quote))}. If Spark reads these files, declare ${isJob ? `UUIDTEXT instead.${REMOVE_NOTE}` : 't.uuidText() instead.'}`,
        'uuidUnreadable',
        { paths: uuids },
      );
    }
    const tooDeep = schema.fields.filter(({ type }) => levelsOf(type, format) > NESTING[format].max);
    const paths = tooDeep.map(({ name }) => name).filter(isNew('depth'));
    if (paths.length > 0) {
      warn(
        ({ isJob }) =>
          `pyarrow refuses a file that nests as deep as ${listed(paths.map(quote))}. Declare the deep part as ${isJob ? 'ANY' : 't.any()'}, which is written as JSON text.`,
        'nestedTooDeep',
        { paths },
      );
    }
  }

  private reportDecimals(fits: ReadonlyMap<string, DecimalFit>, warn: Warn): void {
    const paths = [...fits.keys()].filter((path) => fits.get(path)!.hasValues && !this.decimalsNamed.has(path));
    if (paths.length === 0) return;
    for (const path of paths) this.decimalsNamed.add(path);
    const remedies = (audience: Audience): string[] =>
      paths.map((path) => decimalRemedy(path, fits.get(path)!, audience));
    warn(
      (audience) =>
        `a decimal without a precision is written as text, on which sum() fails. To get numbers: ${listed(remedies(audience), '; ')}.`,
      'decimalAsText',
      { paths },
    );
  }
}

function decimalRemedy(path: string, fit: DecimalFit, { isJob }: Audience): string {
  const verdict = fit.verdict();
  const decimal = isJob ? 'DECIMAL' : 't.decimal';
  if ('scale' in verdict)
    return `declare ${quote(path)} as ${decimal}(${verdict.precision}, ${verdict.scale}), which fits the values written`;
  const double = isJob ? 'DOUBLE, with "coerce": true in its metadata.tidemark,' : 't.double().coerce()';
  return `no ${decimal}(p, s) fits ${quote(path)}, since ${verdict.obstacle}, so declare it as ${double} if it may be rounded`;
}
