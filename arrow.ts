export { fromArrow } from './src/arrow/from-arrow.js';
export { toArrow, toArrowTable } from './src/arrow/to-arrow.js';
