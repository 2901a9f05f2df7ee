// The same copy, with a client whose classes are not those that tidemark loaded.
import { createRequire } from 'node:module';
import { copyItems } from './copy-items.js';

const load = createRequire(import.meta.url);
for (const path of Object.keys(load.cache)) delete load.cache[path];
const { MongoClient } = load('mongodb');
await copyItems((uri) => new MongoClient(uri));
