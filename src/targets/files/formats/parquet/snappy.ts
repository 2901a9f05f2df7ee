import { snappyCompress } from 'hyparquet-writer/src/snappy.js';
import { snappyCompressor } from 'hysnappy';

function fastest(): (input: Uint8Array) => Uint8Array {
  try {
    return snappyCompressor();
  } catch {
    // WebAssembly is missing under --jitless, and fails where address space is limited.
    return (input) => snappyCompress(input).slice();
  }
}

/** Gives bytes that the caller owns. */
export const compress: (input: Uint8Array) => Uint8Array = fastest();
