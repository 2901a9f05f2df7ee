import { FileDFWriter } from 'tidemark';
import { followStock } from './follow-stock.js';

await followStock((path) => new FileDFWriter({ path, format: 'parquet' }));
