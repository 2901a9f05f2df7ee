import type * as Pg from 'pg';
import type * as CopyStreams from 'pg-copy-streams';
import { loadPeer } from '../support/peer.js';

const PACKAGES = ['pg', 'pg-copy-streams'];

export function loadPg(): typeof Pg {
  return loadPeer('pg', 'PostgreSQL', PACKAGES);
}

export function loadCopyStreams(): typeof CopyStreams {
  return loadPeer('pg-copy-streams', 'PostgreSQL', PACKAGES);
}
