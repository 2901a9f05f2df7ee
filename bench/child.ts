import { MongoClient } from 'mongodb';
import { startProfile, type Profile } from './profile.js';
import type { Figures } from './scenario.js';
import { scenarios } from './scenarios/index.js';
import { startCpuClock, type ByServer } from './server-cpu.js';
import type { Sample, Task } from './task.js';

const task = JSON.parse(process.argv[2]) as Task;
const scenario = scenarios[task.scenario];

if (task.kind === 'load') {
  const client = new MongoClient(task.uri);
  await client.db().dropDatabase();
  await scenario.load(client.db(), task.size, task.folder);
  // Otherwise the checkpoint of the load would fall into a timed round.
  await client.db('admin').command({ fsync: 1 });
  await client.close();
} else {
  const figures: { -readonly [Name in keyof Figures]: number } = {};
  let profile: Profile | undefined;
  let cpuOfWork: ByServer | undefined;
  const pids = { client: process.pid, ...task.pids };
  const cpuOfTrial = startCpuClock(pids);
  const digest = await { ...scenario.contenders, ...scenario.peers }[task.contender]({
    ...task,
    record: (recorded) => Object.assign(figures, recorded),
    async time(work) {
      const stopProfile = task.profiles ? await startProfile() : undefined;
      const cpuSinceStart = startCpuClock(pids);
      const start = performance.now();
      const result = await work();
      figures.seconds = (performance.now() - start) / 1000;
      cpuOfWork = cpuSinceStart();
      profile = await stopProfile?.();
      return result;
    },
  });
  const { seconds, outputMB, peakMB = (process.resourceUsage().maxRSS * 1024) / 1e6 } = figures;
  if (seconds === undefined) throw new Error(`${task.contender} timed nothing. Wrap its work in trial.time().`);
  const cpuSeconds = cpuOfWork ?? cpuOfTrial();
  const sample: Sample = { seconds, peakMB, outputMB, cpuSeconds, isCpuOfTrial: !cpuOfWork, digest, profile };
  console.log(JSON.stringify(sample));
}
