import type { Command } from 'commander';
import { serverOf } from '../src/registry.js';
import { addCommand, withServer, type CommonFlags } from './common.js';
import { log, print, toJson } from './terminal.js';

export function addCheckCommand(program: Command): void {
  addCommand(program, 'check', 'connect and log in, to MongoDB or PostgreSQL').action((flags: CommonFlags) => {
    const server = serverOf(flags.uri);
    return withServer(server, flags, async (connection) => {
      const { database, notes } = await server.check(connection);
      print(flags.json ? toJson({ ok: true, database }) : `Connected to ${database}.`);
      for (const note of notes) log(note);
    });
  });
}
