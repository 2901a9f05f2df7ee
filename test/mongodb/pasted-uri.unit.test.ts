import { inspect } from 'node:util';
import { MongoDB } from 'tidemark';
import { expect, it } from 'vitest';
import { resolveSettings } from '../../src/mongodb/settings.js';

const URI = 'mongodb://etl:hunter2@db.example/shop?appName=a';

it.each([
  `"${URI}"`,
  `'${URI}';`,
  `“${URI}”`,
  `<${URI}>`,
  ` \t${URI}\r\n`,
  `" ${URI} "`,
  `MONGODB_URI=${URI}`,
  `export MONGODB_URI="${URI}"`,
  `"MONGODB_URI=${URI}"`,
  URI.replace('mongodb', 'MONGODB'),
  URI.replace('shop', 'shop/'),
])('takes %j', (uri) => {
  expect(resolveSettings({ uri })).toMatchObject({ uri: resolveSettings({ uri: URI }).uri, database: 'shop' });
});

it("names Prisma's schema, which only PostgreSQL has", async () => {
  const uri = 'mongodb://127.0.0.1:1/shop?schema=public';
  await expect(new MongoDB({ uri }).check()).rejects.toThrow('the URI option "schema" is refused');
});

it.each([
  [URI.replace('hunter2', '<password>'), 'placeholder for the password'],
  [URI.replace('hunter2', '<db_password>'), 'placeholder for the password'],
  [URI.replace('etl', '<username>'), 'placeholder for the username'],
  [URI.replace('db.example', '<cluster-url>'), 'placeholder for the host'],
  [URI.replace('shop', '<dbname>'), 'is a placeholder'],
  [`"${URI}`, 'quote that is not closed'],
  [`mongosh "${URI}" --apiVersion 1`, 'is a whole command'],
  [`mongodump --uri=${URI}`, 'is a whole command'],
  ['${MONGODB_URI}', 'name of a variable'],
  [URI.replace('mongodb', 'mongo'), 'its scheme must be'],
  [URI.replace('hunter2', 'hunter2/x/'), 'Percent-encode'],
])('names the fault of %j', (uri, fault) => {
  const open = () => new MongoDB({ uri });
  expect(open).toThrow(fault);
  expect(open).toThrow(expect.toSatisfy((error) => !inspect(error).includes('hunter2')));
});
