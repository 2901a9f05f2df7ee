import { snappyCompressor } from 'hysnappy';
import { snappyCompress } from './hyparquet.js';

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
