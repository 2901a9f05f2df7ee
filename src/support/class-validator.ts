import { createRequire } from 'node:module';
import type * as ClassValidator from 'class-validator';
import type * as Executing from 'class-validator/types/validation/ValidationExecutor.js';

// The one place that imports class-validator's inner modules. Its entry point would also load every built-in rule and a
// phone-number database, which takes longer than loading the driver, and it does not export ValidationExecutor.
// These modules share the entry point's global metadata.
const load = createRequire(import.meta.url);

export const { Validator } = load('class-validator/cjs/validation/Validator.js') as typeof ClassValidator;
export const { ValidationExecutor } = load('class-validator/cjs/validation/ValidationExecutor.js') as typeof Executing;
export const { getMetadataStorage } = load('class-validator/cjs/metadata/MetadataStorage.js') as typeof ClassValidator;
