import { parseArgs } from 'node:util';
import { scenarios } from './scenarios/index.js';

export interface Flags {
  readonly names: readonly string[];
  readonly size: number | undefined;
  readonly rounds: number;
}

const USAGE = `Usage: npm run bench -- [--scenario <name>]... [--size <documents>] [--rounds <count>]

By default every scenario runs at its own size, for 5 rounds.

${Object.entries(scenarios)
  .map(([name, { description, defaultSize }]) => `  ${name} (${defaultSize}): ${description}`)
  .join('\n')}`;

/** Reads the command line. Exits with the usage if that is asked for or the call is wrong. */
export function readFlags(): Flags {
  try {
    const { values } = parseArgs({
      options: {
        scenario: { type: 'string', multiple: true, default: Object.keys(scenarios) },
        size: { type: 'string' },
        rounds: { type: 'string', default: '5' },
        help: { type: 'boolean', short: 'h' },
      },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const unknown = values.scenario.find((name) => !Object.hasOwn(scenarios, name));
    if (unknown !== undefined) throw new Error(`There is no scenario "${unknown}".`);
    return {
      names: [...new Set(values.scenario)],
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
