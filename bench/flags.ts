import { parseArgs } from 'node:util';
import type { Scenario } from './scenario.js';
import { scenarios } from './scenarios/index.js';

export interface Flags {
  readonly names: readonly string[];
  readonly size: number | undefined;
  readonly rounds: number;
  readonly peers: boolean;
  /** Whether to sample the main thread, which slows it. */
  readonly profiles: boolean;
  /** If given, only these contenders run. */
  readonly only: readonly string[] | undefined;
  /** Where to draw the ratios, as SVG. */
  readonly chart: string | undefined;
}

const USAGE = `Usage: npm run bench -- [--scenario <name>]... [--size <documents>] [--rounds <count>] [--contender <name>]... [--long] [--peers] [--profile] [--chart <file>]

By default each scenario runs at its own size, for 3 rounds. --long adds the long ones, and --peers installs and adds
pymongoarrow and onETL. --profile prints where each contender's main thread spent the last round, and slows it.

${Object.entries(scenarios)
  .map(
    ([name, { description, defaultSize, isLong }]) =>
      `  ${name} (${defaultSize}${isLong ? ', long' : ''}): ${description}`,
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
    return {
      names: [...new Set(names)],
      peers: values.peers,
      profiles: values.profile,
      only: values.contender,
      chart: values.chart,
      size: values.size === undefined ? undefined : count('--size', values.size),
      rounds: count('--rounds', values.rounds),
    };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

function count(flag: string, text: string): number {
  const value = Number(text);
  if (!Number.isSafeInteger(value) || value < 1)
    throw new Error(`${flag} takes a whole number above 0, not "${text}".`);
  return value;
}
