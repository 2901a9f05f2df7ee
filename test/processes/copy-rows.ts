import { copyItems } from './copy-items.js';

await copyItems();
