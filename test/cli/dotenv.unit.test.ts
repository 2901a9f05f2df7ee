import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { readDotenv } from '../../cli/dotenv.js';
import { tempFolder } from '../support/temp-folder.js';

async function read(text: string) {
  const path = join(await tempFolder(), '.env');
  await writeFile(path, text);
  return Object.fromEntries(await readDotenv(path));
}

it('reads bare and quoted values, and passes over comments', async () => {
  const lines = [
    '\ufeff# A comment',
    'A=first',
    '',
    '  export A = pass#word=$B  # the last one counts',
    `B='a # \\n "b"' # c`,
    'C="a\\n\\"b\\" \\d',
    'c"',
    'D=',
    'E= # nothing',
    'F=#1',
  ];
  expect(await read(lines.join('\r\n'))).toEqual({
    A: 'pass#word=$B',
    B: 'a # \\n "b"',
    C: 'a\n"b" \\d\nc',
    D: '',
    E: '',
    F: '#1',
  });
});

it.each(['secret', 'B: secret', 'B= "secret', "B='secret' more", '=secret'])(
  'refuses the line %s by its number, without showing it',
  async (line) => {
    await expect(read(`A=1\n${line}\nC=3\n`)).rejects.toThrow(/\.env:2: this is not NAME=value(?!.*secret)/);
  },
);
