/** What JSON text can spell, or nearly, and a store of JSON values would refuse or lose. */
export type JsonFault =
  { readonly kind: 'nul' | 'invalidUtf8' } | { readonly kind: 'repeatedKey'; readonly key: string };

/**
 * Hears of a fault under a path of the schema, such as `items[].note`. It may throw a `Mismatch`, which gathers the exact
 * path. If it returns, a character becomes U+FFFD and a repeated key stays.
 */
export type OnJsonFault = (fault: JsonFault, path: string) => void;

export const NUL: JsonFault = { kind: 'nul' };
export const INVALID_UTF8: JsonFault = { kind: 'invalidUtf8' };
