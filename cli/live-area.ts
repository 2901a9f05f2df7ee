import stringWidth from 'string-width';

export interface Size {
  readonly columns: number;
  readonly rows: number;
}

/** Gives lines that fit the size. */
export type Renderer = (size: Size) => readonly string[];

const ERASE_LINE = '\x1b[K';
const ERASE_BELOW = '\x1b[J';
/** From the second column, since tmux copies the screen to its history if it is erased from the corner. */
const ERASE_AREA = `\r${ERASE_LINE}\x1b[C${ERASE_BELOW}\r`;
const WRAP_OFF = '\x1b[?7l';
const WRAP_ON = '\x1b[?7h';

/**
 * The last lines of a terminal, which are rewritten in place. The cursor rests at their start, so they can be erased
 * without counting them, even after a resize has wrapped them.
 */
export class LiveArea {
  private render: Renderer | undefined;
  private isDrawn = false;
  private redraw: NodeJS.Immediate | undefined;

  constructor(private readonly terminal: NodeJS.WriteStream) {
    terminal.on('resize', () => this.makeRoom());
  }

  show(render: Renderer): void {
    this.render = render;
    this.draw();
  }

  hide(): void {
    this.render = undefined;
    this.makeRoom();
  }

  /** Call it before any other output. The lines come back below that. */
  makeRoom(): void {
    if (!this.isDrawn) return;
    this.isDrawn = false;
    this.terminal.write(ERASE_AREA);
    this.redraw = setImmediate(() => this.draw());
  }

  private draw(): void {
    clearImmediate(this.redraw);
    if (!this.render) return;
    // Terminals differ in what they do after a character in the last column.
    const lines = this.render({ columns: (this.terminal.columns || 80) - 1, rows: this.terminal.rows || 24 });
    const up = lines.length > 1 ? `\x1b[${lines.length - 1}A` : '';
    this.terminal.write(`\r${WRAP_OFF}${lines.join(`${ERASE_LINE}\n`)}${ERASE_BELOW}${WRAP_ON}${up}\r`);
    this.isDrawn = true;
  }
}

export function fit(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = '';
  for (const character of text) {
    if (stringWidth(kept + character) >= width) break;
    kept += character;
  }
  return `${kept}…`;
}

export function padding(text: string, width: number): string {
  return ' '.repeat(Math.max(0, width - stringWidth(text)));
}
