import { MongoDB } from 'tidemark';
import { expect, it } from 'vitest';

it('keeps the whole remedy for an invalid uri, though passwords are blanked', () => {
  expect(() => new MongoDB({ uri: 'host=localhost password=hidden' })).toThrow(
    /Percent-encode a password in a uri, and any @ or #.*@host:27017\/database/,
  );
});
