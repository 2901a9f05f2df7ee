/** A resolved path keeps one slash of the two. */
const SCHEME = String.raw`[a-z0-9]{2}:\/{1,2}`;
/** Digits that end a host, in a web address with no "@" before its first space. Elsewhere they may start a password. */
const WEB_PORT = String.raw`(?<=https?:\/{1,2}[^\s:/]*:)\d{1,5}(?:[/,?#'")][^\s@]*)?(?:(?<!\d)\s|$)(?![^\n@]{0,200}@[\w.-]+[/:]\w)`;
/** An unescaped password may hold anything, so it runs to the last "@" before the line or the next URL ends it. */
const PASSWORD = new RegExp(
  String.raw`(${SCHEME}[^\s:/?#[]*:)(?!\*\*\*@|${WEB_PORT})(?:(?!\s\S{0,40}:\/\/).){1,2000}(?=@)`,
  'gim',
);
const SECRET_NAME = String.raw`[\w.-]{0,40}(?:password|passwd|pwd|passphrase|secret|token|signature|credential|api_?key|account_?key)[\w.-]{0,40}`;
const SECRET_OPTION = new RegExp(
  String.raw`((?:[?&;]|--)(?:${SECRET_NAME}|authMechanismProperties|sig)=).+?(?=&[\w.-]+=|['"](?:[\s.,:)]|$)|[.:] |$)`,
  'gim',
);

/** Blanks the passwords and secret options of the URLs in a text. Whatever tidemark says passes through here. */
export function redact(text: string): string {
  // Both are sought in the whole text, since a password may hold what looks like an option, and an option an "@".
  const secrets = [PASSWORD, SECRET_OPTION]
    .flatMap((pattern) => [...text.matchAll(pattern)])
    .map(({ index, 0: whole, 1: lead }) => ({ from: index + lead.length, to: index + whole.length }))
    .sort((a, b) => a.from - b.from);
  let [said, end] = ['', 0];
  for (const { from, to } of secrets) {
    if (from > end) said += `${text.slice(end, from)}***`;
    end = Math.max(end, to);
  }
  return said + text.slice(end);
}

/** Blanks the passwords of values such as `user:password@host`. Their ends are known, so they need no scheme. */
export function redactLogins(text: string, values: readonly string[]): string {
  const logins = values.flatMap((value) => /^(?:[^:]*:(?=\/\/))?[^:{]*(:(?!\/\/).+@)/s.exec(value)?.[1] ?? []);
  return logins.reduce((said, login) => said.replaceAll(login, ':***@'), text);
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

export function redactFacts(facts: Readonly<Record<string, unknown>> = {}): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(facts).map(([name, value]) => [name, typeof value === 'string' ? redact(value) : value]),
  );
}
