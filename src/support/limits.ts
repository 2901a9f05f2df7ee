export const MIB = 1024 * 1024;
export const MAX_DOCUMENT_BYTES = 16 * MIB;
export const MAX_DEPTH = 200;
export const MAX_SCHEMA_FIELDS = 10_000;
/** Room for the most fields, each with a long name and deep in arrays. */
export const MAX_SCHEMA_BYTES = 256 * MIB;
export const MAX_STATE_BYTES = 64 * MIB;
