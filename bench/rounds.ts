import { scenarios } from './scenarios/index.js';
import { inChild, type Sample } from './task.js';

/** Loads a scenario and gives each contender's samples, one a round. Fails if they saw different data. */
export async function runRounds(
  scenario: string,
  uri: string,
  size: number,
  rounds: number,
): Promise<Map<string, Sample[]>> {
  const names = Object.keys(scenarios[scenario].contenders);
  const samples = new Map(names.map((name): [string, Sample[]] => [name, []]));
  console.error(`${scenario}: loading`);
  await inChild({ kind: 'load', scenario, uri, size });

  // Round 0 warms the server's cache and checks every value. It is not counted.
  for (let round = 0; round <= rounds; round++) {
    console.error(`${scenario}: ${round === 0 ? 'checking' : `round ${round} of ${rounds}`}`);
    const digests = new Map<string, string>();
    // The order rotates, so that drift in the machine's speed favours nobody.
    for (const contender of names.map((_, index) => names[(index + round) % names.length])) {
      const output = await inChild({ kind: 'trial', scenario, uri, size, contender, thorough: round === 0 });
      const sample = JSON.parse(output) as Sample;
      digests.set(contender, sample.digest);
      if (round > 0) samples.get(contender)!.push(sample);
    }
    if (new Set(digests.values()).size > 1) {
      const lines = [...digests].map(([contender, digest]) => `  ${contender}: ${digest}`);
      throw new Error(`${scenario}: the contenders saw different data.\n${lines.join('\n')}`);
    }
  }
  return samples;
}
