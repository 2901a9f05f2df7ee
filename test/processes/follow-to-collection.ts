import { DBWriter, MongoDB } from 'tidemark';
import { followStock } from './follow-stock.js';

await followStock((uri, logger) => new DBWriter({ connection: new MongoDB({ uri, logger }), target: 'copy' }));
