import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import type { Storage } from '../../files/storage/storage.js';
import type { Protocol } from './actions.js';
import { namesOf, type Snapshot } from './snapshot.js';

/** We honour these, or they ask nothing of us unless the metadata uses them, which `USES` finds. */
const KNOWN = new Set([
  'deletionVectors',
  'domainMetadata',
  'timestampNtz',
  'vacuumProtocolCheck',
  'appendOnly',
  'invariants',
  'checkConstraints',
  'changeDataFeed',
  'generatedColumns',
  'allowColumnDefaults',
  'columnMapping',
  'identityColumns',
  'variantType',
  'variantType-preview',
]);

/** The settings of a table or a column, as `key=value`, that turn on what we lack. */
const USES: Readonly<Record<string, RegExp>> = {
  appendOnly: /^delta\.appendOnly=true/i,
  invariants: /^delta\.invariants=/,
  checkConstraints: /^delta\.constraints\./i,
  changeDataFeed: /^delta\.enableChangeDataFeed=true/i,
  generatedColumns: /^delta\.generationExpression=/,
  columnMapping: /^delta\.columnMapping\.mode=(?!none)/i,
  identityColumns: /^delta\.identity\./,
};

/** Of a new table. Some readers do not follow a change of protocol, so it has vectors from the start or never. */
export function protocolFor(deletionVectors: boolean): Protocol {
  if (!deletionVectors) return { minReaderVersion: 1, minWriterVersion: 2 };
  const features = ['deletionVectors'];
  return { minReaderVersion: 3, minWriterVersion: 7, readerFeatures: features, writerFeatures: features };
}

/** Whether a writer may add vectors to the table. */
export function allowsVectors({ protocol, metadata }: Pick<Snapshot, 'protocol' | 'metadata'>): boolean {
  const isEnabled = metadata.configuration['delta.enableDeletionVectors']?.toLowerCase() === 'true';
  return isEnabled && protocol.writerFeatures?.includes('deletionVectors') === true;
}

/** Whether a name from the log stays within the table's folder. */
function isInside(name: string): boolean {
  return !/^\/|^[a-z][a-z\d+.-]*:\/|(^|[/\\])\.\.([/\\]|$)/i.test(name);
}

function lackedFeature({ protocol, metadata, files }: Snapshot): string | undefined {
  const { minReaderVersion, minWriterVersion, readerFeatures = [], writerFeatures = [] } = protocol;
  if (minReaderVersion > 3) return `reader version ${minReaderVersion}`;
  if (minWriterVersion > 7) return `writer version ${minWriterVersion}`;
  if (metadata.format.provider !== 'parquet') return `the format ${metadata.format.provider}`;
  for (const file of files.values())
    if (file.deletionVector?.storageType === 'p' || !namesOf(file).every(isInside)) return 'files outside its folder';
  const settings = Object.entries(metadata.configuration);
  JSON.parse(metadata.schemaString, (key, value) => {
    if (key === 'metadata') settings.push(...Object.entries<string>(value ?? {}));
    return value;
  });
  return (
    [...readerFeatures, ...writerFeatures].find((feature) => !KNOWN.has(feature)) ??
    Object.keys(USES).find((feature) => settings.some((setting) => USES[feature].test(setting.join('='))))
  );
}

export function unsupported({ location: target }: Storage, feature: string): ConfigError {
  return new ConfigError(
    `The Delta table at ${printable(target)} uses ${printable(feature)}, which tidemark does not support. Remove that from the table, or write to another folder.`,
    { reason: 'tableFeatureUnsupported', facts: { target, feature } },
  );
}

/** Refuses a table that we would misread, or whose rules our commits would break. */
export function checkFeatures(storage: Storage, snapshot: Snapshot): void {
  const feature = lackedFeature(snapshot);
  if (feature !== undefined) throw unsupported(storage, feature);
}
