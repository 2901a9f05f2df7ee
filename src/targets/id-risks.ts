export * from './driver/id-risks.js';
export * from './id-types.js';
