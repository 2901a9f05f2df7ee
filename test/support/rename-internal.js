// Preloaded with --import, it renames a private member of the driver's cursors, as a later version might.
import Module from 'node:module';
import { env } from 'node:process';

const compile = Module.prototype._compile;
Module.prototype._compile = function (source, path, ...rest) {
  const isCursor = /mongodb[\\/]lib[\\/]cursor[\\/]/.test(path);
  const renamed = isCursor ? source.replace(new RegExp(`\\b${env.RENAMED_MEMBER}\\b`, 'g'), 'renamedMember') : source;
  return compile.call(this, renamed, path, ...rest);
};
