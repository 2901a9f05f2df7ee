import { chromium, type Page } from 'playwright-core';
import { onTestFinished } from 'vitest';
import { findOnPath } from '../../servers/executable.js';

export const CHROMIUM = findOnPath('chromium', process.env.PATH ?? '');

/** Without these, Chromium asks its maker's hosts at each start. */
const LOOPBACK_ONLY = [
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  '--no-proxy-server',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-quic',
  '--disable-sync',
];

/** An empty tab of a headless Chromium, until the test ends. */
export async function openTab(): Promise<Page> {
  const browser = await chromium.launch({ executablePath: CHROMIUM, args: [...LOOPBACK_ONLY, '--disable-gpu'] });
  onTestFinished(() => browser.close());
  return browser.newPage();
}
