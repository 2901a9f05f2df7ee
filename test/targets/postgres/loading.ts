import { type DataFrame, DBWriter } from 'tidemark';
import type { TestPostgres } from '../../support/postgres.js';

export function load({ postgres }: TestPostgres, target: string, frame: DataFrame<any>, options: any = {}) {
  return new DBWriter({ connection: postgres, target, options }).run(frame);
}
