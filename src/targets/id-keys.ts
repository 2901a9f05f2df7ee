// Ids as texts that a Set or a Map can hold. A destination may use these, and nothing else of the source's code.
export { idKeysOf } from '../batch/frame-changes.js';
export { documentsWithIds, keyAt, keysOfDocuments, type IdKey } from '../changes/ids.js';
