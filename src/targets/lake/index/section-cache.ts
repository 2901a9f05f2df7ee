import { MIB } from '../../../support/limits.js';
import { Section } from './layout.js';

/** How full the cache may be with a section in it. Filters are read most, so they get the last of the room. */
const LIMITS = { [Section.Filter]: 96 * MIB, [Section.Entries]: 48 * MIB, [Section.Arrivals]: 48 * MIB };
const IDLE_MS = 600_000;

interface Held {
  readonly bytes: Uint8Array;
  usedAt: number;
}

/**
 * Whole sections of sidecars. A lookup goes through all files in turn, so to evict the least recently used section would
 * evict the next that is needed. Instead, what is in use stays, and what has no room is read from storage.
 */
class SectionCache {
  /** The least recently used comes first. */
  private readonly held = new Map<object, Held>();
  private size = 0;

  get(key: object): Uint8Array | undefined {
    const held = this.held.get(key);
    if (!held) return undefined;
    held.usedAt = performance.now();
    this.held.delete(key);
    this.held.set(key, held);
    return held.bytes;
  }

  hasRoom(section: Section, size: number): boolean {
    for (const [key, { usedAt }] of this.held) {
      if (performance.now() - usedAt < IDLE_MS) break;
      this.delete(key);
    }
    return this.size + size <= LIMITS[section];
  }

  /** Keeps the bytes if there is room. */
  offer(key: object, section: Section, bytes: Uint8Array): void {
    this.delete(key);
    if (!this.hasRoom(section, bytes.length)) return;
    this.held.set(key, { bytes, usedAt: performance.now() });
    this.size += bytes.length;
  }

  delete(key: object): void {
    this.size -= this.held.get(key)?.bytes.length ?? 0;
    this.held.delete(key);
  }
}

/** One for the process, since a job may keep hundreds of tables. */
export const sectionCache: SectionCache = new SectionCache();
