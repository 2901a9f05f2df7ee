import { resolve } from 'node:path';
import { DryMongoBinary, MongoBinary } from 'mongodb-memory-server-core';
import {
  envToBool,
  resolveConfig,
  ResolveConfigVariables as Setting,
  setDefaultValue,
} from 'mongodb-memory-server-core/lib/util/resolveConfig.js';
import type { CondaPackage } from './conda.js';
import { isExecutable } from './executable.js';
import { findServer, type FindOptions, type ServerSource } from './find-server.js';

export const MONGOD_PACKAGE: CondaPackage = { name: 'mongodb', version: '8.0', executable: 'mongod' };

/** Tries MONGOMS_SYSTEM_BINARY, the PATH, MongoDB's download site and conda-forge, in that order. */
export async function findMongod(options: FindOptions = {}): Promise<string> {
  return (
    fromSetting() ??
    findServer({
      ...options,
      executable: 'mongod',
      makers: downloadSite(),
      conda: MONGOD_PACKAGE,
      remedy:
        'Install MongoDB Community Server 6.0 or later, and put mongod on the PATH or name it in MONGOMS_SYSTEM_BINARY.',
    })
  );
}

function fromSetting(): string | undefined {
  const path = resolveConfig(Setting.SYSTEM_BINARY);
  if (!path) return undefined;
  if (isExecutable(path)) return resolve(path);
  throw new Error(`MONGOMS_SYSTEM_BINARY is ${path}, which is not an executable file. Correct it or unset it.`);
}

function downloadSite(): ServerSource {
  return {
    name: "MongoDB's download site",
    cached: () => DryMongoBinary.locateBinary(DryMongoBinary.getEnsuredOptions()),
    obstacle: envToBool(resolveConfig(Setting.RUNTIME_DOWNLOAD))
      ? undefined
      : 'switched off by MONGOMS_RUNTIME_DOWNLOAD',
    fetch() {
      // Retries with back-off would only keep an offline machine from conda-forge.
      setDefaultValue(Setting.MAX_RETRIES, '1');
      return MongoBinary.getPath();
    },
  };
}
