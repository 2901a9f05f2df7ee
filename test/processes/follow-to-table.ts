import { DBWriter } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { followStock } from './follow-stock.js';

await followStock((uri, logger) => new DBWriter({ connection: new Postgres({ uri, logger }), target: 'copy' }));
