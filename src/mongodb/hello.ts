import type { Document } from 'mongodb';

/** Whether a reply to `hello` comes from the router of a sharded cluster. */
export function isRouter(hello: Document): boolean {
  return hello.msg === 'isdbgrid';
}
