export type { FileWriteResult } from './folder-destination.js';
