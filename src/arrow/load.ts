import type * as Arrow from 'apache-arrow';
import { loadPeer } from '../support/peer.js';

let loaded: typeof Arrow | undefined;

export function arrow(): typeof Arrow {
  return (loaded ??= loadPeer<typeof Arrow>('apache-arrow', 'Arrow'));
}

/** A field's metadata names the tidemark type that Arrow has none for. */
export const TYPE_KEY = 'tidemark.type';
