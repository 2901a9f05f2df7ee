// Programs that compiled against the first release.
import {
  DBWriter,
  type FrameStats,
  type HWMOptions,
  type MongoDB,
  type ReadProgress,
  type WriteResult,
} from 'tidemark';

export function closeWith(settings: ConstructorParameters<typeof DBWriter>[0]): unknown {
  return [settings.connection.close(), settings.options?.ifExists];
}

export function writerOn<Own extends MongoDB>(connection: Own): DBWriter {
  return new DBWriter({ connection, target: 'a', options: { ifExists: 'append' } });
}

export function untyped(connection: any): DBWriter {
  return new DBWriter({ connection, target: 'a', options: { onProgress: (progress) => progress.rows } });
}

export const stats: FrameStats = { rows: 0, bytes: 0, malformed: 0, strays: 0 };
export const progress: ReadProgress = { ...stats, estimatedTotal: undefined };
export const written: WriteResult = { rows: 0, inserted: 0, updated: 0, skipped: 0 };
export const fieldOf = (hwm: HWMOptions): string => hwm.expression;
