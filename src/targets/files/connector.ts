import type { Connector } from '../../databases/connector.js';
import { FileDFWriter } from '../../databases/file-writer.js';
import { keysOf } from '../../support/options.js';
import { FileDFWriterOptions } from './options.js';
import { isRemote, openStorage } from './storage/index.js';

export const filesConnector: Connector = {
  keys: keysOf(FileDFWriterOptions),
  usage: 'path and format, for a folder',
  targetKey: 'path',
  capabilities: { canVerify: false, hasKey: false, storesDocuments: false },
  writer: (section) => new FileDFWriter(section as FileDFWriterOptions),
  init: {
    checkAddress: (to) => openStorage(to, undefined),
    packages: ({ path, format }) => [
      ...(isRemote(path!) ? ['@aws-sdk/client-s3'] : []),
      ...(format === 'arrow' ? ['apache-arrow'] : []),
    ],
    interval: { ms: 60_000, comment: 'under --follow, a minute of changes makes one file' },
    hint: 'These files are a log of changes. For tables of the current rows, which can be verified and erased from, use --format delta.',
    // A folder adds these columns to rows of changes.
    isReserved: (field) => /^_(version|deleted)$/i.test(field),
  },
};
