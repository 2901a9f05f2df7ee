import { ConfigError } from '../support/errors.js';
import { isObject } from '../support/options.js';
import { quote, suggest } from '../support/text.js';

export type Side = 'read' | 'write';

/** Each setting's side, and its spellings in both generations of the connector. The first is the one that we use. */
const KEYS: readonly (readonly [Side | 'both', ...string[]])[] = [
  ['both', 'connection.uri', 'uri'],
  ['both', 'database'],
  ['both', 'collection'],
  ['both', 'localThreshold'],
  ['both', 'keep_alive_ms', 'keepAliveMs'],
  ['both', 'mongoClientFactory'],
  ['read', 'comment'],
  ['read', 'readPreference.name', 'readPreference'],
  ['read', 'readPreference.tagSets'],
  ['read', 'readConcern.level'],
  ['read', 'batchSize'],
  ['read', 'mode'],
  ['read', 'hint'],
  ['read', 'aggregation.pipeline', 'pipeline'],
  ['read', 'aggregation.allowDiskUse', 'allowDiskUse'],
  ['read', 'sampleSize'],
  ['read', 'sql.inferSchema.mapTypes.enabled'],
  ['read', 'sql.inferSchema.mapTypes.minimum.key.size', 'sql.inferSchema.mapTypes.minimumKeys'],
  ['read', 'partitioner'],
  ['read', 'partitioner.options.partition.field', 'partitionerOptions.partitionKey'],
  ['read', 'partitionerOptions.shardkey'],
  ['read', 'partitioner.options.partition.size', 'partitionerOptions.partitionSizeMB'],
  ['read', 'partitioner.options.samples.per.partition', 'partitionerOptions.samplesPerPartition'],
  ['read', 'partitioner.options.max.number.of.partitions', 'partitionerOptions.numberOfPartitions'],
  ['write', 'convertJson'],
  ['write', 'idFieldList'],
  ['write', 'ignoreNullValues'],
  ['write', 'maxBatchSize'],
  ['write', 'operationType'],
  ['write', 'ordered'],
  ['write', 'upsertDocument'],
  ['write', 'writeConcern.w'],
  ['write', 'writeConcern.journal'],
  ['write', 'writeConcern.wTimeoutMS'],
];

const SPELLINGS = KEYS.flatMap(([, ...names]) => names);
const BY_SPELLING = new Map(
  KEYS.flatMap(([side, ...names]) => names.map((name) => [name.toLowerCase(), { side, name: names[0] }] as const)),
);
/** Reads and writes each have a mode, told apart by its value. */
const SAVE_MODE = /^(append|overwrite|ignore|error(ifexists)?)$/i;
const PREFIX = /^spark\.mongodb\.(?:(read|input|write|output)\.)?/i;
const SIDES: Readonly<Record<string, Side>> = { read: 'read', input: 'read', write: 'write', output: 'write' };

interface Entry {
  readonly key: string;
  readonly text: string;
  /** A key with a side's prefix beats one with the common prefix, which beats a bare one. */
  readonly rank: number;
}

/** The settings of one side, by our spelling. */
export class SparkSettings {
  private readonly entries = new Map<string, Entry>();
  /** Whether any setting was meant for this side alone. */
  isAddressed = false;

  static split(conf: unknown): Record<Side, SparkSettings> {
    if (!isObject(conf))
      throw new ConfigError(
        "fromSparkConf takes an object or a Map of settings, such as { 'spark.mongodb.read.collection': 'orders' }.",
      );
    const sides = { read: new SparkSettings(), write: new SparkSettings() };
    for (const [given, value] of conf instanceof Map ? conf : Object.entries(conf)) {
      const key = String(given).trim();
      const [prefix, word = ''] = PREFIX.exec(key.toLowerCase()) ?? [''];
      if (value === undefined || (!prefix && /^spark\./i.test(key))) continue;
      const bare = key.slice(prefix.length);
      const isSaveMode = bare.toLowerCase() === 'mode' && SAVE_MODE.test(String(value).trim());
      const known = isSaveMode ? ({ side: 'write', name: 'mode' } as const) : BY_SPELLING.get(bare.toLowerCase());
      const refusal = (fault: string): ConfigError => new ConfigError(`fromSparkConf: ${quote(key)} ${fault}`);
      if (!known) throw refusal(`is no setting that tidemark has. ${suggest(bare, SPELLINGS)}`);
      if (!['string', 'number', 'boolean'].includes(typeof value))
        throw refusal('is no text. Give each setting as Spark takes it.');
      // The first connector's manual gives the input prefix for the write concern too.
      const prefixed = word === 'input' && known.side === 'write' ? undefined : SIDES[word];
      if (prefixed && known.side !== 'both' && known.side !== prefixed)
        throw refusal(`has no effect on a ${prefixed}. Give it the prefix spark.mongodb.${known.side}., or remove it.`);
      const side = prefixed ?? known.side;
      for (const name of side === 'both' ? (['read', 'write'] as const) : [side]) {
        sides[name].set(known.name, { key, text: String(value).trim(), rank: word ? 2 : prefix ? 1 : 0 });
        sides[name].isAddressed ||= side === name;
      }
    }
    return sides;
  }

  text(name: string): string | undefined {
    return this.entries.get(name)?.text;
  }

  number(name: string): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
    throw this.refusal(name, 'is no number. Write it in digits');
  }

  boolean(name: string): boolean | undefined {
    const choice = this.choice(name, ['true', 'false']);
    return choice && choice === 'true';
  }

  /** One of the choices, whatever its letter case and underscores. */
  choice<const Choice extends string>(name: string, choices: readonly Choice[]): Choice | undefined {
    const folded = this.text(name)?.toLowerCase().replaceAll('_', '');
    const choice = choices.find((candidate) => candidate.toLowerCase() === folded);
    if (folded === undefined || choice) return choice;
    throw this.refusal(name, `is not allowed. Choose from: ${choices.join(', ')}`);
  }

  refusal(name: string, fault: string): ConfigError {
    const { key, text } = this.entries.get(name)!;
    return new ConfigError(`fromSparkConf: the value ${quote(text)} of ${quote(key)} ${fault}.`);
  }

  private set(name: string, entry: Entry): void {
    const held = this.entries.get(name);
    if (held?.rank === entry.rank && held.text !== entry.text) {
      throw new ConfigError(
        `fromSparkConf: ${quote(held.key)} and ${quote(entry.key)} are one setting, with different values. Keep one.`,
      );
    }
    if (!held || entry.rank > held.rank) this.entries.set(name, entry);
  }
}
