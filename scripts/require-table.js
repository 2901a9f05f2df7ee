// The source loads some modules late or by a deep path, with `createRequire`. A user's bundler cannot follow that, so
// the built package gets its `createRequire` from a CommonJS file that spells out each `require`.

const DEPENDENCIES = [
  'class-validator/cjs/metadata/MetadataStorage.js',
  'class-validator/cjs/validation/ValidationExecutor.js',
  'class-validator/cjs/validation/Validator.js',
  'mongodb-connection-string-url',
  'mongodb/lib/cmap/commands.js',
  'prom-client',
];

/** Each build of class-transformer has its own metadata, and a bundler may give the user's decorators either. */
const OF_TRANSFORMER = ['constants/default-options.constant.js', 'storage.js', 'TransformOperationExecutor.js'];

function transformerCase(file) {
  const [commonJs, es] = ['cjs', 'esm5'].map((build) => `'class-transformer/${build}/${file}'`);
  const usesCommonJs = "require('class-transformer') === require('class-transformer/cjs/index.js')";
  return `case ${commonJs}: return ${usesCommonJs} ? require(${commonJs}) : require(${es});`;
}

/** A bundled `require` would get Arrow's CommonJS build, which must not meet the ES build that the user imports. */
const NEVER_BUNDLED = ['apache-arrow'];

/** The text of that file. */
export function requireTable(peers) {
  const ids = [...DEPENDENCIES, ...peers.filter((peer) => !NEVER_BUNDLED.includes(peer))];
  const cases = [...ids.map((id) => `case '${id}': return require('${id}');`), ...OF_TRANSFORMER.map(transformerCase)];
  return `'use strict';
function load(id) {
  // Bundlers pass over a module that is not installed only inside a try with a catch.
  try {
    switch (id) {
      ${cases.join('\n      ')}
      default: return require(id);
    }
  } catch (error) {
    throw error;
  }
}
load.resolve = (id) => require.resolve(id);
load.cache = require.cache;
exports.createRequire = () => load;
`;
}
