import type { Connector, Server } from './databases/connector.js';
import { deltaConnector } from './targets/delta/connector.js';
import { filesConnector } from './targets/files/connector.js';
import { mongoConnector } from './targets/mongodb/connector.js';
import { postgresConnector } from './targets/postgres/connector.js';

/** The destinations that a job can write to. To add one, add its connector here. */
export const CONNECTORS: Connector[] = [mongoConnector, postgresConnector, filesConnector, deltaConnector];

export const SOURCE_SERVER: Server = mongoConnector.server!;

/** MongoDB's unless another claims the URI, since its connection can be named without one. */
export function connectorOfUri(uri: string | undefined): Connector {
  return CONNECTORS.find(({ server }) => uri !== undefined && server?.claims(uri)) ?? mongoConnector;
}

/** That of plain files unless another has the format. Its writer refuses one that it does not know. */
export function connectorOfFormat(format: string | undefined): Connector {
  return CONNECTORS.find(({ keys }) => keys.format?.enum?.includes(format)) ?? filesConnector;
}

export function serverOf(uri: string | undefined): Server {
  return connectorOfUri(uri).server!;
}

export function serverOfStore(key: 'collection' | 'table'): Server {
  return CONNECTORS.find(({ server }) => server?.store?.key === key)!.server!;
}

/** A sentence, if the URI names a server that cannot be read from. */
export function notASource(uri: string | undefined): string | undefined {
  const server = serverOf(uri);
  return server === SOURCE_SERVER ? undefined : `${server.name} cannot be a source: tidemark reads only from MongoDB.`;
}
