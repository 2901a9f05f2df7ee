import { join } from 'node:path';
import ts from 'typescript';
import { beforeAll, describe, expect, it } from 'vitest';
import { ROOT } from '../support/package.js';

const pathOf = (file: string) => join(ROOT, 'test', 'typings', file);

describe('the typings', () => {
  const files = ['rows.ts', 'models.ts', 'changes.ts', 'released.ts', 'shaping.ts'];
  let program: ts.Program;

  beforeAll(() => {
    const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
    program = ts.createProgram(files.map(pathOf), ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options);
  });

  it.each(files)('in %s compile, but for the lines marked as errors', (file) => {
    const source = program.getSourceFile(pathOf(file))!;
    const diagnostics = [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)];
    expect(ts.formatDiagnostics(diagnostics, ts.createCompilerHost({}))).toBe('');
  });

  it.each([
    [
      'rows.ts',
      'row',
      '{ _id: ObjectId; n: bigint; paid: boolean | null; meta: { at: Date; by?: string | null | undefined; }; note?: string | undefined; }',
    ],
    ['rows.ts', 'selected', '{ n: bigint; note?: string | undefined; }'],
    ['rows.ts', 'cast', '{ _id: ObjectId; n?: string | undefined; }'],
    ['rows.ts', 'mapped', '{ id: string; }'],
    ['shaping.ts', 'dropped', '{ customer: { age: number | null; }; cards: { number: bigint; }[]; }'],
    ['shaping.ts', 'hashed', '{ at: string; customer: { age: string | null; pin?: string | undefined; }; }'],
    ['shaping.ts', 'renamed', '{ sold_at: Date; year?: number | undefined; }'],
    ['shaping.ts', 'extended', '{ at: Date; note?: string | undefined; }'],
    ['models.ts', 'instance', 'Order'],
    ['models.ts', 'lines', '{ lines: Line[]; }'],
    ['models.ts', 'total', '{ n: bigint; }'],
  ])('in %s show a flat type on hovering over %s', (file, name, shown) => {
    const checker = program.getTypeChecker();
    const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(pathOf(file))!)!);
    const type = checker.getTypeOfSymbol(exported.find((symbol) => symbol.name === name)!);
    const flags = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope;
    expect(checker.typeToString(type, undefined, flags)).toBe(shown);
  });
});
