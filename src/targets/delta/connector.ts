import type { Connector } from '../../databases/connector.js';
import type { DataType } from '../../schema/data-type.js';
import { t } from '../../schema/t.js';
import { keysOf } from '../../support/options.js';
import { filesConnector } from '../files/connector.js';
import { DeltaWriterOptions } from './options.js';

/** A decimal without a precision is stored as text, which does not sum. This one is widened if its values need more. */
const FIRST_DECIMAL = t.decimal(18, 2);

function withSizedDecimals(type: DataType): DataType {
  const { shape } = type;
  if (shape.kind === 'decimal' && shape.precision === undefined) return FIRST_DECIMAL.modified({ ...type });
  return type.withParts(withSizedDecimals) ?? type;
}

const { checkAddress, packages } = filesConnector.init!;

export const deltaConnector: Connector = {
  keys: keysOf(DeltaWriterOptions),
  usage: filesConnector.usage,
  targetKey: 'path',
  capabilities: { canVerify: true, hasKey: true, storesDocuments: false, refusesWorkers: true },
  writer: filesConnector.writer,
  init: { checkAddress, packages, typeFor: withSizedDecimals },
};
