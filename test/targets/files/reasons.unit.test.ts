import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Decimal128 } from 'mongodb';
import { DataFrame, t } from 'tidemark';
import { expect, it } from 'vitest';
import { messageFor } from '../../../src/support/errors.js';
import { Log, type Warning } from '../../../src/support/logger.js';
import { isTransient } from '../../../src/support/transient.js';
import { JOB, LIBRARY, worded } from '../../../src/support/wording.js';
import { FolderDestination } from '../../../src/targets/files/folder-destination.js';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { s3Failure } from '../../../src/targets/files/storage/s3-errors.js';
import { tempFolder } from '../../support/temp-folder.js';

it.each([
  [{ name: 'NoSuchBucket' }, 'bucketMissing', false],
  [{ message: 'Region is missing' }, 'wrongRegion', false],
  [{ $metadata: { httpStatusCode: 301 } }, 'wrongRegion', false],
  [{ name: 'ExpiredToken' }, 'loginRefused', false],
  [{ name: 'AccessDenied' }, 'privilegeMissing', false],
  [{ $metadata: { httpStatusCode: 501 } }, 'writeFailed', false],
  [{ $metadata: { httpStatusCode: 502 } }, 'connectionFailed', true],
  [{ $metadata: { httpStatusCode: 429 } }, 'connectionFailed', true],
  [{ code: 'ECONNRESET' }, 'connectionFailed', true],
])('takes the S3 fault %j for %s, transient: %s', (fault, reason, transient) => {
  const error = s3Failure(Object.assign(new Error('no'), fault), { url: 's3://lake', bucket: 'lake', prefix: '' });
  expect(error).toMatchObject({ reason, facts: { bucket: 'lake' } });
  expect(isTransient(error)).toBe(transient);
});

it.each([
  ['ENOSPC', 'diskFull', true],
  ['EMFILE', 'writeFailed', true],
  ['EACCES', 'privilegeMissing', false],
  ['EIO', 'writeFailed', false],
])('takes the disk fault %s for %s, and tells no follower to run again', async (code, reason, transient) => {
  const error = await Promise.reject(Object.assign(new Error('no'), { code }))
    .catch(new LocalFolder('/lake').fail)
    .catch((cause) => cause);
  expect(error).toMatchObject({ reason, target: '/lake' });
  expect(isTransient(error)).toBe(transient);
  expect(error.message).toContain('run the job again');
  expect(messageFor(error, { isJob: true, isRetried: true })).not.toContain('again');
});

it('warns with a reason and facts, and names types as the reader declares them', async () => {
  const target = await tempFolder();
  await writeFile(join(target, 'other.csv'), '');
  const warnings: Warning[] = [];
  const log = new Log((warning) => void warnings.push(warning));
  const schema = t.struct({ price: t.decimal() });
  await new FolderDestination(new LocalFolder(target), 'parquet', { ifExists: 'overwrite' }).load({
    schema,
    batches: DataFrame.from([{ price: Decimal128.fromString('9.49') }], schema),
    log,
    logOnce: log,
    source: undefined,
    delivery: undefined,
    repeats: undefined,
    savesMark: false,
    isFromStart: true,
    awaitsSaving: () => false,
  });
  expect(warnings).toMatchObject([
    { reason: 'decimalAsText', facts: { target, paths: ['price'] } },
    { reason: 'foreignFilesKept', facts: { target, file: 'other.csv' } },
  ]);
  expect(worded(warnings[0].message, LIBRARY)).toContain('"price" as t.decimal(18, 2)');
  expect(worded(warnings[0].message, JOB)).toContain('"price" as DECIMAL(18, 2)');
});
