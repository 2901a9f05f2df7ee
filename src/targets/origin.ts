export * from './driver/origin.js';
