/** A resolved path keeps one slash of the two. */
const SCHEME = String.raw`[a-z0-9]{2}:\/{1,2}`;
/** Digits that end a host, in a URL with no "@" before its first space. */
const PORT = String.raw`\d{1,5}(?:[/,?#'")][^\s@]*)?(?:(?<!\d)\s|$)`;
/** An unescaped password may hold anything, so it runs to the last "@" before the line or the next URL ends it. */
const PASSWORD = new RegExp(
  String.raw`(${SCHEME}[^\s:/?#[]*:)(?!\*\*\*@|${PORT})(?:(?!\s\S{0,40}:\/\/).){1,2000}@`,
  'gim',
);
const SECRET_NAME = String.raw`[\w.-]{0,40}(?:password|passwd|pwd|passphrase|secret|token|signature|credential|api_?key|account_?key)[\w.-]{0,40}`;
const SECRET_OPTION = new RegExp(
  String.raw`((?:[?&;]|--)(?:${SECRET_NAME}|authMechanismProperties|sig)=).+?(?=&[\w.-]+=|['"](?:[\s.,:)]|$)|[.:] |$)`,
  'gim',
);

/** Blanks the passwords and secret options of the URLs in a text. Whatever tidemark says passes through here. */
export function redact(text: string): string {
  return text.replace(SECRET_OPTION, '$1***').replace(PASSWORD, '$1***@');
}

/** Blanks secrets in an error and its causes, in place. */
export function redactError(error: unknown, hide: (text: string) => string = redact, depth: number = 0): void {
  if (!(error instanceof Error) || depth > 8) return;
  for (const key of new Set(['message', 'stack', ...Object.keys(error)])) {
    const text: unknown = Reflect.get(error, key);
    if (typeof text === 'string' && hide(text) !== text) Reflect.set(error, key, hide(text));
  }
  redactError(error.cause, hide, depth + 1);
}
