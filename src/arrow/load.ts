import type * as Arrow from 'apache-arrow';
import { isRequired, loadPeer } from '../support/peer.js';

let loaded: typeof Arrow | undefined;

/** The package has a CommonJS and an ES build, and each writes the other's tables wrongly. */
function usersBuild(commonJs: string): string {
  return isRequired(commonJs) ? commonJs : commonJs.replace(/\.js$/, '.mjs');
}

export function arrow(): typeof Arrow {
  return (loaded ??= loadPeer<typeof Arrow>('apache-arrow', 'Arrow', undefined, usersBuild));
}

/** A field's metadata names the tidemark type that Arrow has none for. */
export const TYPE_KEY = 'tidemark.type';
