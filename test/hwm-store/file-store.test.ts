import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FileHWMStore, HWMError, t } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import { tempFolder } from '../support/temp-folder.js';
import { incrementalJob, valued } from '../support/jobs.js';
import { errorOf } from '../support/reading.js';

async function savedOnce() {
  const job = await incrementalJob(t.integer(), valued(1, 2));
  const store = new FileHWMStore({ path: await tempFolder() });
  await job.run({ store });
  const file = join(store.path, readdirSync(store.path)[0]);
  return { ...job, store, file, text: readFileSync(file, 'utf8') };
}

describe('FileHWMStore', () => {
  it('resumes from a readable file', async () => {
    const { run, add, store, text } = await savedOnce();
    expect(text).toMatch(/^format: 1\nname: mark\n/);
    await add(2, 2);
    expect(await run({ store: new FileHWMStore({ path: store.path }) })).toEqual([2]);
  });

  it('is the default, in the folder that TIDEMARK_HWM_STORE names', async () => {
    const { run } = await incrementalJob(t.integer(), valued(1));
    const folder = await tempFolder();
    vi.stubEnv('TIDEMARK_HWM_STORE', folder);
    await run({ store: undefined });
    expect(readdirSync(folder)).toEqual([expect.stringMatching(/^mark-[0-9a-f]{16}\.yml$/)]);
  });

  it.each([
    ['empty', () => '', 'it is empty'],
    ['not YAML', () => '{ [', 'not valid YAML'],
    ['pasted from a web page', (text: string) => text.replace('state: ', 'state:\u00a0'), 'no-break space at line 3'],
    ['from a later version', (text: string) => text.replace('format: 1', 'format: 3'), 'Upgrade tidemark'],
    ['given a bad value', (text: string) => text.replace('double: "2"', 'double: two'), 'is not of the type number'],
    ['given a bad edge', (text: string) => text.replace(/known: ..../, 'known: AAAA'), 'its edge is damaged'],
  ])('stops the job when the file is %s, and leaves it alone', async (_, damage, message) => {
    const { run, store, file, text } = await savedOnce();
    writeFileSync(file, damage(text));
    const error = await errorOf(run({ store }));
    expect(error).toBeInstanceOf(HWMError);
    expect(error.message).toContain(message);
    expect(error.message).toContain(file);
    expect(readFileSync(file, 'utf8')).toBe(damage(text));
  });

  it('obeys a mark that was moved back by hand', async () => {
    const { run, store, file, text } = await savedOnce();
    writeFileSync(file, text.replace('double: "2"', 'double: 0'));
    expect([await run({ store }), await run({ store })]).toEqual([[0, 1], []]);
  });

  it.each(['10:00:00+0000', '15:30:00.000+0530', '05:00:00-05', '11:00:00 +0100', '11:00:00+01:00'])(
    'reads the time %s at its offset',
    async (time) => {
      const store = new FileHWMStore({ path: await tempFolder() });
      const value = new Date(0);
      await store.set({ name: 'a', kind: 'field', source: 's', expression: 'v', type: 'date', value }, undefined);
      const file = join(store.path, readdirSync(store.path)[0]);
      writeFileSync(file, readFileSync(file, 'utf8').replace(value.toISOString(), `2024-03-01 ${time}`));
      expect((await store.get('a'))?.value).toEqual(new Date('2024-03-01T10:00:00Z'));
    },
  );

  it('notices a file that was cut at any byte', async () => {
    const { store, file, text } = await savedOnce();
    for (let length = 0; length < text.trimEnd().length; length++) {
      writeFileSync(file, text.slice(0, length));
      await expect(store.get('mark')).rejects.toThrow(HWMError);
    }
  });

  it('keeps apart names that a file system would not, inside its folder', async () => {
    const store = new FileHWMStore({ path: await tempFolder() });
    const names = [
      'a',
      'A',
      '../a',
      'a/b',
      'a_b',
      'é',
      'e\u0301',
      'CON',
      '.',
      'x'.repeat(1000),
      'null',
      '12',
      'a: b\n#c',
    ];
    for (const [value, name] of names.entries())
      await store.set({ name, kind: 'field', source: 's', expression: 'v', type: 'number', value }, undefined);
    expect(new Set(readdirSync(store.path).map((file) => file.toLowerCase())).size).toBe(names.length);
    for (const [value, name] of names.entries()) expect(await store.get(name)).toMatchObject({ name, value });
  });

  it('says so when its path is no folder', async () => {
    const { run, file } = await savedOnce();
    await expect(run({ store: new FileHWMStore({ path: file }) })).rejects.toThrow(
      /cannot be used.*Check that it is a folder/,
    );
  });
});
