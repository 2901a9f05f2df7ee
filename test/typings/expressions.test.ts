import { join } from 'node:path';
import ts from 'typescript';
import { expect, it } from 'vitest';

it('answers a wrong hwm.expression with one sentence, and refuses nothing else', { timeout: 60_000 }, () => {
  const root = join(import.meta.dirname, '..', '..');
  const file = join(import.meta.dirname, 'expressions.ts');
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root);
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => ts.sys.readFile(path)?.replace(/@ts-expect-error(?= Sentence:)/g, '');
  const program = ts.createProgram([file], options, host);
  const errors = program.getSemanticDiagnostics(program.getSourceFile(file));
  expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual(
    ['updatdAt', 'paid'].map(
      (field) =>
        `Type '"${field}"' is not assignable to type '"A mark cannot follow '${field}'. Name a number, time, ObjectId or string field of dfSchema."'.`,
    ),
  );
});
