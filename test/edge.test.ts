import { t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, secondsAgo, valued } from './support/jobs.js';

describe('the edge', () => {
  it('delivers a late tie once', async () => {
    const { run, add } = await incrementalJob(t.integer(), valued(1, 2, 2));
    await run();
    await add(3, 2);
    expect([await run(), await run()]).toEqual([[3], []]);
  });

  it('delivers a late row, and a known row that changed, once', async () => {
    const { run, add } = await incrementalJob(t.timestamp(), valued(secondsAgo(20), secondsAgo(15), secondsAgo(1)));
    await run();
    await add(3, secondsAgo(30));
    await add(0, secondsAgo(10));
    await add(4, secondsAgo(0));
    expect([await run(), await run()]).toEqual([[0, 3, 4], []]);
  });

  it('reaches as far back as grace says', async () => {
    const { run, add } = await incrementalJob(t.integer(), valued(100), { grace: 10 });
    await run();
    await add(1, 90);
    await add(2, 89);
    expect([await run(), await run()]).toEqual([[1], []]);
  });

  it('lets a time in the future hide nothing', async () => {
    const past = secondsAgo(3600);
    const { run, add, mark } = await incrementalJob(t.timestamp(), valued(past, new Date('9999-12-31')));
    expect([await run(), await mark()]).toEqual([[0, 1], past]);
    await add(2, secondsAgo(1));
    expect([await run(), await run()]).toEqual([[2], []]);
  });

  it('is a plain "greater than" without grace, with a warning for the future', async () => {
    const { run, add, store, warnings } = await incrementalJob(t.timestamp(), valued(new Date('9999-12-31')), {
      grace: false,
    });
    await run();
    await add(1, secondsAgo(0));
    expect(await run()).toEqual([]);
    expect((await store.get('mark'))!.edge).toBeUndefined();
    expect(warnings[0]).toContain("ahead of the server's clock");
  });
});
