import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import type { Scenario } from './scenario.js';
import { scenarios } from './scenarios/index.js';

export interface Flags {
  /** The scenarios to run, each with its contenders. */
  readonly runs: ReadonlyMap<string, readonly string[]>;
  readonly size: number | undefined;
  readonly rounds: number;
  readonly peers: boolean;
  /** Whether to sample the main thread, which slows it. */
  readonly profiles: boolean;
  /** Where to draw the ratios, as SVG. */
  readonly chart: string | undefined;
}

const USAGE = `Usage: npm run bench -- [--scenario <name>]... [--size <documents>] [--rounds <count>] [--contender <name>]... [--long] [--peers] [--profile] [--chart <file>]

By default each scenario runs at its own size, for 3 rounds. --long adds the long ones, and --peers installs and adds
pymongoarrow, delta-rs, Polars, onETL, Sling, dlt and mongorestore. --profile prints where each contender's main thread spent the last round, and slows it.
--contender picks among the contenders and peers, and skips scenarios that have none of those named.

${Object.entries(scenarios)
  .map(
    ([name, { description, defaultSize, isLong, contenders }]) =>
      `  ${name} (${defaultSize}${isLong ? ', long' : ''}): ${description}\n    Contenders: ${Object.keys(contenders).join(', ')}`,
  )
  .join('\n')}`;

/** Reads the command line. Exits with the usage if that is asked for or the call is wrong. */
export function readFlags(): Flags {
  try {
    const { values } = parseArgs({
      options: {
        scenario: { type: 'string', multiple: true },
        size: { type: 'string' },
        rounds: { type: 'string', default: '3' },
        contender: { type: 'string', multiple: true },
        long: { type: 'boolean' },
        peers: { type: 'boolean', default: false },
        profile: { type: 'boolean', default: false },
        chart: { type: 'string' },
        help: { type: 'boolean', short: 'h' },
      },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const isDue = ({ isLong, peers }: Scenario): boolean => !isLong || values.long || (values.peers && !!peers);
    const names = values.scenario ?? Object.keys(scenarios).filter((name) => isDue(scenarios[name]));
    const unknown = names.find((name) => !Object.hasOwn(scenarios, name));
    if (unknown !== undefined) throw new Error(`There is no scenario "${unknown}".`);
    if (values.chart !== undefined && !existsSync(dirname(values.chart)))
      throw new Error(`The folder of --chart "${values.chart}" does not exist. Create it first.`);
    return {
      runs: runsOf(names, values.contender),
      peers: values.peers,
      profiles: values.profile,
      chart: values.chart,
      size: values.size === undefined ? undefined : count('--size', values.size),
      rounds: count('--rounds', values.rounds),
    };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

function runsOf(names: readonly string[], only: readonly string[] | undefined): Flags['runs'] {
  const contendersOf = (name: string): string[] =>
    Object.keys({ ...scenarios[name].contenders, ...(only && scenarios[name].peers) }).filter(
      (contender) => only?.includes(contender) ?? true,
    );
  const unknown = only?.find((contender) => !names.flatMap(contendersOf).includes(contender));
  if (unknown !== undefined) throw new Error(`No chosen scenario has a contender "${unknown}".`);
  return new Map(names.filter((name) => contendersOf(name).length > 0).map((name) => [name, contendersOf(name)]));
}

function count(flag: string, text: string): number {
  const value = Number(text);
  if (!Number.isSafeInteger(value) || value < 1)
    throw new Error(`${flag} takes a whole number above 0, not "${text}".`);
  return value;
}
