// Live traffic is followed into a table and a collection, under a random mix of faults. The seed fixes the faults and the
// writes, but not how they interleave.
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, it, onTestFailed, vi } from 'vitest';
import { drawn } from '../changes/traffic.js';
import { SEED } from '../support/arbitraries.js';
import { range } from '../support/reading.js';
import { DAMAGES, PASSING, type Fault } from './faults/faults.js';
import {
  COPIES,
  PATIENCE,
  startRound,
  startServers,
  type Copy,
  type Report,
  type Round,
  type Servers,
} from './faults/round.js';

vi.mock('../../src/mongodb/watchdog-limits.js', () => import('../mongodb/short-limits.js'));
vi.mock('../../src/postgres/delays.js', () => import('../postgres/short-delays.js'));

/** A round has one damage at most, since the warning of one would excuse the silence about another. */
const KINDS = [undefined, undefined, ...DAMAGES];
const ROUNDS = Number(process.env.PROPERTY_RUNS ?? KINDS.length);
const PASSING_PER_ROUND = 4;
/** The reasons which say that a copy may be wrong. */
const ALARM = /^(historyLost|rowsIntercepted|target(Emptied|Restored|Replaced|Vanished|MissedWindows))$/;

/** Deals every card before any comes again, so that a few rounds have each fault. */
function* dealt<Card>(cards: readonly Card[], seed: number): Generator<Card, never> {
  const decks = drawn(fc.shuffledSubarray([...cards], { minLength: cards.length }), seed);
  for (;;) yield* decks.next().value;
}

const kinds = dealt(KINDS, SEED);
const passing = dealt(PASSING, SEED);
const stores = dealt(['folder', ...COPIES] as const, SEED);
const dice = drawn(fc.nat(1_000_000), SEED);
const roll = (): number => dice.next().value;

const plans = range(ROUNDS).map((index) => {
  const damage = kinds.next().value;
  const faults = range(PASSING_PER_ROUND + (damage ? 0 : 2)).map(() => passing.next().value);
  if (damage) faults.splice(roll() % (faults.length + 1), 0, damage);
  const settings = {
    seed: roll(),
    store: stores.next().value,
    onHistoryLost: roll() % 2 ? 'error' : 'snapshot',
    maxChanges: roll() % 2 ? 300 : 100_000,
  } as const;
  const steps = faults.map((fault) => ({
    fault,
    pauseMs: roll() % (fault.track === 'servers' ? 300 : 1500),
    dice: roll(),
  }));
  const title = `round ${index}, marks in a ${settings.store}: ${faults.map(({ name }) => name).join(', ')}`;
  return [title, { damage, settings, steps, hitsFirstCopy: index % 3 === 2 }] as const;
});

async function makeFaults(round: Round, steps: (typeof plans)[number][1]['steps']): Promise<void> {
  const tracks = new Map<Fault['track'], Promise<unknown>>();
  for (const { fault, pauseMs, dice } of steps) {
    const before = tracks.get(fault.track) ?? Promise.resolve();
    tracks.set(
      fault.track,
      before.then(() => sleep(pauseMs)).then(() => fault.make(round, dice)),
    );
  }
  // No fault is to outlive its round.
  await Promise.allSettled(tracks.values());
  await Promise.all(tracks.values());
}

let servers: Servers;
beforeAll(async () => void (servers = await startServers()));
afterAll(() => Promise.all(Object.values(servers).map((server) => server.stop())));

it.each(plans)(
  'each copy ends equal, or is said to be wrong: %s',
  async (_, { damage, settings, steps, hitsFirstCopy }) => {
    const round = await startRound(servers, settings);
    const { reports } = round;
    onTestFailed(() =>
      console.error(`With TIDEMARK_TEST_SEED=${SEED}, the job said:`, ...reports.map(({ message }) => `\n${message}`)),
    );
    if (!hitsFirstCopy) await round.catchUp();
    await makeFaults(round, steps);
    await round.stopTraffic();
    await round.catchUp();

    const source = await round.rowsOf('source');
    const fits = (copy: Copy | undefined, reason: string) =>
      !!copy && !!damage?.reasons(copy, settings).includes(reason);
    const isNamed = (copy: Copy | undefined) =>
      reports.some((report) => report.copy === copy && fits(copy, report.reason));
    async function expectEqualOrNamed(): Promise<void> {
      for (const copy of COPIES) {
        if (!isNamed(copy) && !round.hasFailed(copy)) expect(await round.rowsOf(copy), `the ${copy}`).toEqual(source);
      }
    }
    await vi.waitFor(expectEqualOrNamed, PATIENCE);
    await round.stop();
    await expectEqualOrNamed();
    // In a copy that is known to be wrong, a stale row may hold a unique value.
    const isFounded = ({ copy, reason }: Report) => fits(copy, reason) || (reason === 'uniqueIndex' && isNamed(copy));
    const alarms = reports.filter(({ isError, reason }) => isError || ALARM.test(reason));
    expect(alarms.filter((report) => !isFounded(report))).toEqual([]);
  },
  240_000,
);
